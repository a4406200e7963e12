(* == raised == *)
raised = Function[{base, exponent}, If[exponent == 0, 1, base^exponent]];

(* == overTime == *)
(* An integral over all time, which is taken in log t and split at the peaks and kinks. *)
overTime = Function[{integrand, marks}, Module[{logTime, height, cuts = Log[Select[Append[marks, 1], Positive]]},
  height[node_?NumericQ] := integrand[Exp[node]]*Exp[node];
  cuts = Union[Flatten[Outer[Plus, cuts, {-300, -64, -16, -4, -1, 0, 1, 4, 16}]]];
  SetPrecision[Block[{$MinPrecision = 0, $MaxPrecision = Infinity},
    NIntegrate[height[logTime], Evaluate[Prepend[cuts, logTime]], WorkingPrecision -> 25, PrecisionGoal -> 12, MaxRecursion -> 30]], 50]]];

(* == underClock == *)
(* By the first and the last level, the probability that a gamma time ends there, or the mean time there until then. *)
(* A fixed time has the shape Infinity. This is uniformisation, which does not subtract. *)
underClock = Function[{onward, total, shape, meanTime, isRunning},
  Module[{count = Length[total], rate = N[Max[total, 10^-100], 50], events, spread, weights, rates, row, now},
    events = rate*meanTime;
    spread = 1 + events/shape;
    weights = FoldList[#1*events*(1 + #2/shape)/(spread*(#2 + 1)) &, 1,
      Range[0, Ceiling[events + 40*Sqrt[events*spread] + 750*spread]]];
    weights = weights/Total[weights];
    If[isRunning, weights = Reverse[Accumulate[Reverse[Append[Rest[weights], 0]]]]/rate];
    Table[
      rates = Drop[total, level - 1];
      If[level > 1 && total[[level - 1]] >= Max[rates, 10^-300],
        (* Leaving out the highest rate only adds terms. *)
        row = (Most[row]*Most[Drop[total, level - 2]] + Rest[row]*(total[[level - 1]] - rates))/total[[level - 1]],
        row = 0*rates;
        now = Prepend[Rest[row], 1];
        Do[row += weight*now; now = (now*(rate - rates) + Prepend[Most[now*rates], 0])/rate, {weight, weights}]];
      PadLeft[row*Most[FoldList[Times, 1, Drop[onward, level - 1]/Map[Max[#, 10^-300] &, rates]]], count],
      {level, count}]]];
