"""Derives mean times and long-run measures as a mathematician would, by a search among derivations.

A *quantity* is a probability, a count, a time or a rate that has a meaning. A *step* gives one quantity from others,
for a reason. The rules in `periods`, `paths`, `totals` and `conservation` fill a `catalogue` with quantities, most of
which have several steps. Then `search` chooses one step for each quantity that is needed, and which of them to name,
and `lines` writes each named quantity as one line.
"""
