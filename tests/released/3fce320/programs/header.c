#include "series_standby.h"
#include "standby.h"
#include <math.h>
#include <stdio.h>

static double pdf(double t, void *data) { return exp(-t); }
static double cdf(double t, void *data) { return -expm1(-t); }
static double sf(double t, void *data) { return exp(-t); }

int main(void)
{
    series_standby_parameters p = series_standby_defaults();
    p.omega1 = 0.002;
    double a = series_standby_availability(&p);

    /* The manual's text ends here. */
    standby_parameters q = standby_defaults();
    q.g.pdf = pdf, q.g.cdf = cdf, q.g.sf = sf, q.g.low = 0, q.g.median = log(2), q.g.high = INFINITY;
    p.C_R = 70;
    printf("[%.17g, %.17g, %.17g, %d, ", a, series_standby_profit(&p), standby_mtsf(&q), !series_standby_check(&p));
    p.omega1 = -1;
    printf("%d, %d]\n", !!isnan(series_standby_availability(&p)), !series_standby_check(&p));
    return 0;
}
