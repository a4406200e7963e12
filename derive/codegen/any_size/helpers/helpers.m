% == lg ==
function y = lg(x)
  x(x < 0) = NaN;
  y = lg_exp(log(x));
end

% == lg_exp ==
function y = lg_exp(x)
  rest = x - round(x);
  rest(isinf(x)) = 0;
  y = complex(round(x), rest);
end

% == unlg ==
function x = unlg(y)
  x = exp(real(y) + imag(y));
end

% == lg_add ==
function y = lg_add(a, b)
  gap = real(a - b) + imag(a - b);
  gap(isinf(real(a)) & real(a) == real(b)) = Inf;
  y = a + zeros(size(gap));
  b = b + zeros(size(gap));
  y(gap < 0) = b(gap < 0);
  y = real(y) + lg_exp(imag(y) + log1p(exp(-abs(gap))));
end

% == lg_sum ==
function y = lg_sum(list)
  y = round(max([real(list) + imag(list); -Inf]));
  if isfinite(y)
    y = y + lg(sum(unlg(list - y)));
  elseif any(isnan(list))
    y = NaN;
  end
end

% == lg_power ==
function y = lg_power(a, exponent)
  y = lg_exp(real(a).*exponent) + lg_exp(imag(a).*exponent);
  y(exponent == 0 & true(size(y))) = 0;
end

% == lg_binomial ==
function y = lg_binomial(n, k)
  y = lg_exp(gammaln(n + 1) - gammaln(max(k + 1, 0)) - gammaln(max(n - k + 1, 0)));
end

% == terms ==
function list = terms(term, low, high)
  list = zeros(max(high - low + 1, 0), 1);
  if low <= high
    list = list + term((low:high)');
  end
end

% == only_if ==
function y = only_if(holds, value, index, other)
  % The value is computed only at the indices where the condition holds.
  y = other + zeros(size(holds));
  if all(holds)
    y = value(index);
  elseif any(holds)
    y(holds) = value(index(holds));
  end
end

% == lg_integral ==
function y = lg_integral(logarithm)
  % The trapezoidal rule in log t, on the range where the integrand matters.
  ends = [-690, 690];
  intervals = 128;
  while intervals < 1e6
    u = linspace(ends(1), ends(2), intervals + 1)';
    heights = logarithm(exp(u));
    heights = real(heights) + imag(heights) + u;
    heights(~isfinite(heights)) = -Inf;
    values = exp(heights - max(heights));
    kept = find(~(values < 1e-18));
    ends = u([max(kept(1) - 1, 1), min(kept(end) + 1, end)]);
    if abs(2*sum(values(1:2:end)) - sum(values)) < 1e-10*sum(values) && numel(kept) > intervals/4
      y = lg_exp(max(heights)) + lg(sum(values)*(u(end) - u(1))/intervals);
      return
    elseif ends(2) - ends(1) > (u(end) - u(1))/2
      intervals = 2*intervals;
    end
  end
  error('an integral did not settle');
end

% == under_clock ==
function table = under_clock(onward, total, shape, mean_time, is_running)
  % By the first and the last level, the probability that a gamma time ends there, or the mean time there until then.
  % A fixed time has the shape Inf. This is uniformisation, which does not subtract.
  count = numel(total);
  rate = max([total; 1e-100]);
  events = rate*mean_time;
  spread = 1 + events/shape;
  most = events + 40*sqrt(events*spread) + 750*spread;
  if most > 1e7
    error('too many events fall within the time of a clock');
  end
  m = (0:most)';
  ratios = events*(1 + m/shape)./(spread*(m + 1));
  weights = [flipud(cumprod(1./flipud(ratios(ratios > 1)))); 1; cumprod(ratios(ratios <= 1))];
  weights = weights(1:find(weights > 1e-300, 1, 'last'))/sum(weights);
  if is_running
    weights = flipud(cumsum(flipud([weights(2:end); 0])))/rate;
  end
  table = zeros(count);
  for i = 1:count
    rates = total(i:end);
    if i > 1 && total(i - 1) >= max([rates; 1e-300])
      % Leaving out the highest rate only adds terms.
      row = (row(1:end - 1).*total(i - 1:end - 1) + row(2:end).*(total(i - 1) - rates))/total(i - 1);
    else
      row = 0*rates;
      now = [1; row(2:end)];
      for weight = weights'
        row = row + weight*now;
        moving = now.*rates;
        now = (now.*(rate - rates) + [0; moving(1:end - 1)])/rate;
      end
    end
    shares = cumprod([1; onward(i:end)./max(rates, 1e-300)]);
    table(i, i:end) = row.*shares(1:end - 1);
  end
end
