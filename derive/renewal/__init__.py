"""What formulas and numbers share: measures as queries, and the renewal equations that answer them."""
