r = series_standby('omega1', [0.001 0.002]);
r.availability

% The manual's text ends here.
g = struct('pdf', @(t) exp(-t), 'cdf', @(t) -expm1(-t), 'sf', @(t) exp(-t), 'low', 0, 'median', log(2), 'high', Inf);
q = standby('g', g);
fprintf('[%.17g, %.17g, %.17g, %.17g, %.17g]\n', r.availability, r.mtsf, q.mtsf);
