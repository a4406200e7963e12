# == lg ==
lg <- function(x) lg_exp(log(x))

# == lg_exp ==
lg_exp <- function(x) complex(real = round(x), imaginary = ifelse(is.infinite(x), 0, x - round(x)))

# == unlg ==
unlg <- function(y) exp(Re(y) + Im(y))

# == lg_add ==
lg_add <- function(a, b) {
  gap <- ifelse(is.infinite(Re(a)) & Re(a) == Re(b), Inf, Re(a - b) + Im(a - b))
  y <- ifelse(gap < 0, b, a)
  Re(y) + lg_exp(Im(y) + log1p(exp(-abs(gap))))
}

# == lg_sum ==
lg_sum <- function(list) {
  y <- round(max(Re(list) + Im(list), -Inf))
  if (is.finite(y)) y + lg(sum(unlg(list - y))) else y
}

# == lg_power ==
lg_power <- function(a, exponent) {
  y <- lg_exp(Re(a)*exponent) + lg_exp(Im(a)*exponent)
  replace(y, exponent == 0, 0)
}

# == span ==
span <- function(low, high) low - 1 + seq_len(max(high - low + 1, 0))

# == terms ==
terms <- function(term, low, high) if (low <= high) rep_len(term(span(low, high)), high - low + 1) else numeric(0)

# == only_if ==
# The value is computed only at the indices where the condition holds.
only_if <- function(holds, value, index, other) {
  y <- rep(other, length(holds))
  if (any(holds)) y[holds] <- value(index[holds])
  y
}

# == lg_integral ==
# The trapezoidal rule in log t, on the range where the integrand matters.
lg_integral <- function(logarithm) {
  ends <- c(-690, 690)
  intervals <- 128
  while (intervals < 1e6) {
    u <- seq(ends[1], ends[2], length.out = intervals + 1)
    width <- diff(ends)
    heights <- suppressWarnings(logarithm(exp(u)))
    heights <- Re(heights) + Im(heights) + u
    heights[!is.finite(heights)] <- -Inf
    values <- exp(heights - max(heights))
    kept <- which(values >= 1e-18)
    if (abs(2*sum(values[c(TRUE, FALSE)]) - sum(values)) < 1e-10*sum(values) && length(kept) > intervals/4) {
      return(lg_exp(max(heights)) + lg(sum(values)*width/intervals))
    }
    ends <- u[c(max(min(kept) - 1, 1), min(max(kept) + 1, length(u)))]
    if (diff(ends) > width/2) intervals <- 2*intervals
  }
  stop("an integral did not settle")
}

# == under_clock ==
# By the first and the last level, the probability that a gamma time ends there, or the mean time there until then.
# A fixed time has the shape Inf. This is uniformisation, which does not subtract.
under_clock <- function(onward, total, shape, mean_time, is_running) {
  count <- length(total)
  rate <- max(total, 1e-100)
  events <- rate*mean_time
  spread <- 1 + events/shape
  most <- events + 40*sqrt(events*spread) + 750*spread
  if (most > 1e7) stop("too many events fall within the time of a clock")
  ratios <- events*(1 + 0:most/shape)/(spread*(0:most + 1))
  weights <- c(rev(cumprod(1/rev(ratios[ratios > 1]))), 1, cumprod(ratios[ratios <= 1]))
  weights <- weights[1:max(which(weights > 1e-300))]/sum(weights)
  if (is_running) weights <- rev(cumsum(rev(c(weights[-1], 0))))/rate
  table <- matrix(0, count, count)
  for (i in seq_len(count)) {
    rates <- total[i:count]
    if (i > 1 && total[i - 1] >= max(rates, 1e-300)) {
      # Leaving out the highest rate only adds terms.
      row <- (row[-length(row)]*total[i:count - 1] + row[-1]*(total[i - 1] - rates))/total[i - 1]
    } else {
      row <- 0*rates
      now <- c(1, row[-1])
      for (weight in weights) {
        row <- row + weight*now
        now <- (now*(rate - rates) + c(0, (now*rates)[-length(now)]))/rate
      }
    }
    table[i, i:count] <- row*cumprod(c(1, onward[i:count]/pmax(rates, 1e-300)))[seq_along(row)]
  }
  table
}
