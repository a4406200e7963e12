/* == least == */
static long least(long a, long b) { return a < b ? a : b; }

/* == most == */
static long most(long a, long b) { return a > b ? a : b; }

/* == modulo == */
static long modulo(long a, long b) { return (a % b + b) % b; }

/* == unset == */
/* Returns an array of NaNs, and ends the program if there is no memory for it. */
static void *unset(long rows, long columns)
{
    const size_t count = (size_t)most(rows, 1) * (size_t)most(columns, 1);
    long double *array = calloc(count, sizeof *array);
    if (!array) abort();
    for (size_t k = 0; k < count; k++) array[k] = NAN;
    return array;
}

/* == lg_add == */
static long double lg_add(long double a, long double b)
{
    return isinf(a) && a == b ? a : fmaxl(a, b) + log1pl(expl(-fabsl(a - b)));
}

/* == lg_power == */
static long double lg_power(long double a, long double exponent) { return exponent == 0 ? 0 : a * exponent; }

/* == lg_binomial == */
static long double lg_binomial(long n, long k)
{
    return k < 0 || k > n ? -INFINITY : lgammal(n + 1) - lgammal(k + 1) - lgammal(n - k + 1);
}

/* == under_clock == */
/* By the first and the last level, the probability that a gamma time ends there, or the mean time there until then.
   A fixed time has the shape INFINITY. This is uniformisation, which does not subtract. With too many events within
   the time, the table has NaNs. */
static long double *under_clock(const long double *onward, const long double *total, long count, long double shape,
        long double mean_time, int is_running)
{
    long double *table = unset(count, count), rate = 1e-100;
    for (long j = 0; j < count; j++) rate = fmaxl(rate, total[j]);
    const long double events = rate * mean_time, spread = 1 + events / shape;
    const long double reach = events + 40 * sqrtl(events * spread) + 750 * spread;
    if (!(reach <= 1e7)) return table;
    const long last = (long)reach, mode = most((long)(events - events / shape), 0);
    long double *weights = unset(last + 1, 1), *row = unset(count, 1), *now = unset(count, 1), sum = 0, tail = 0;
    weights[mode] = 1;
    for (long m = mode; m < last; m++) weights[m + 1] = weights[m] * events * (1 + m / shape) / (spread * (m + 1));
    for (long m = mode; m > 0; m--) weights[m - 1] = weights[m] * spread * m / (events * (1 + (m - 1) / shape));
    for (long m = 0; m <= last; m++) sum += weights[m];
    for (long m = last; m >= 0; m--) {
        const long double weight = weights[m] > 1e-300 ? weights[m] / sum : 0;
        weights[m] = is_running ? tail / rate : weight;
        tail += weight;
    }
    for (long i = 0; i < count; i++) {
        long double highest = 1e-300, share = 1;
        for (long j = i; j < count; j++) highest = fmaxl(highest, total[j]);
        if (i > 0 && total[i - 1] >= highest) {
            /* Leaving out the highest rate only adds terms. */
            for (long j = count - 1; j >= i; j--)
                row[j] = (row[j - 1] * total[j - 1] + row[j] * (total[i - 1] - total[j])) / total[i - 1];
        } else {
            for (long j = i; j < count; j++) {
                row[j] = 0;
                now[j] = j == i;
            }
            for (long m = 0; m <= last && (m <= mode || weights[m] > 0); m++) {
                for (long j = count - 1; j >= i; j--) {
                    row[j] += weights[m] * now[j];
                    now[j] = (now[j] * (rate - total[j]) + (j > i ? now[j - 1] * total[j - 1] : 0)) / rate;
                    if (now[j] < 1e-300) now[j] = 0;
                }
            }
        }
        for (long j = 0; j < count; j++) {
            table[i * count + j] = j < i ? 0 : row[j] * share;
            if (j >= i) share *= onward[j] / fmaxl(total[j], 1e-300);
        }
    }
    free(weights);
    free(row);
    free(now);
    return table;
}
