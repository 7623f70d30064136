/* The reference loop for LANES runs at once, written so that the compiler vectorises across them. */
#include <math.h>

enum { LANES = 64 };

typedef struct {
  double mu, pressure, limit, period, m_s, km, step, width;
} Constants;

static inline void rate(const double s[6], const double u[3], Constants c, double out[6]) {
  double to_sun = s[0] + c.mu, to_earth = s[0] - 1 + c.mu, across = s[1] * s[1] + s[2] * s[2];
  double a = to_sun * to_sun + across, b = to_earth * to_earth + across;
  double sun = (1 - c.mu - c.pressure) / (a * sqrt(a)), earth = c.mu / (b * sqrt(b));
  out[0] = s[3], out[1] = s[4], out[2] = s[5];
  out[3] = 2 * s[4] + s[0] - sun * to_sun - earth * to_earth + u[0];
  out[4] = s[1] - 2 * s[3] - (sun + earth) * s[1] + u[1];
  out[5] = u[2] - (sun + earth) * s[2];
}

static inline void advance(double s[6], const double u[3], Constants c) {
  double k1[6], k2[6], k3[6], k4[6], at[6], h = c.step;
  rate(s, u, c, k1);
  for (int i = 0; i < 6; i++) at[i] = s[i] + h / 2 * k1[i];
  rate(at, u, c, k2);
  for (int i = 0; i < 6; i++) at[i] = s[i] + h / 2 * k2[i];
  rate(at, u, c, k3);
  for (int i = 0; i < 6; i++) at[i] = s[i] + h * k3[i];
  rate(at, u, c, k4);
  for (int i = 0; i < 6; i++) s[i] += h / 6 * (k1[i] + 2 * (k2[i] + k3[i]) + k4[i]);
}

void losses(const double gains[LANES][6], const Constants *given, const double start[6],
            const double spline[][6][3], long pieces, long steps, double found[LANES]) {
  const Constants c = *given;
  const double h = c.step, per_limit = 1 / c.limit, per_time = pieces / c.period;
  _Alignas(64) double state[6][LANES], z[3][3][LANES], observer[3][3][LANES], speed[3][LANES];
  _Alignas(64) double fuel[LANES] = {0}, errors[LANES] = {0};
  for (int run = 0; run < LANES; run++)
    for (int i = 0; i < 3; i++) {
      double gap = -expm1(-gains[run][3 + i] * h);
      observer[i][0][run] = 1 - pow(1 - gap, 3);
      observer[i][1][run] = 1.5 * gap * gap * (2 - gap) / h;
      observer[i][2][run] = pow(gap, 3) / (h * h);
      speed[i][run] = gains[run][i];
      state[i][run] = start[i], state[3 + i][run] = start[3 + i];
      z[i][0][run] = start[i] - spline[0][0][i];
      z[i][1][run] = start[3 + i] - spline[0][1][i] * per_time;
      z[i][2][run] = 0;
    }
  for (long step = 0; step <= steps; step++) {
    double place = step * h * per_time, t = place - (long)place, wanted[3] = {0};
    for (int power = 5; power >= 0; power--)
      for (int i = 0; i < 3; i++) wanted[i] = wanted[i] * t + spline[(long)place % pieces][power][i];
    const double weight = step == 0 || step == steps ? 0.5 : 1, flying = step < steps ? h : 0;
    for (int run = 0; run < LANES; run++) {
      double s[6], u[3], square = 0, soft = c.width * c.width;
      for (int i = 0; i < 6; i++) s[i] = state[i][run];
#pragma GCC unroll 3
      for (int i = 0; i < 3; i++) {
        double error = s[i] - wanted[i], innovation = error - z[i][0][run];
        double position = z[i][0][run] + observer[i][0][run] * innovation;
        double velocity = z[i][1][run] + observer[i][1][run] * innovation;
        double pushed = z[i][2][run] += observer[i][2][run] * innovation;
        double raw = -(speed[i][run] * (speed[i][run] * position + 2 * velocity) + pushed);
        double x = raw * per_limit;
        u[i] = 2 * raw / (sqrt((x + 1) * (x + 1) + soft) + sqrt((x - 1) * (x - 1) + soft));
        z[i][0][run] = position + h * velocity + h * h / 2 * (pushed + u[i]);
        z[i][1][run] = velocity + h * (pushed + u[i]);
        square += error * error;
      }
      errors[run] += weight * sqrt(square);
      fuel[run] += flying * sqrt(u[0] * u[0] + u[1] * u[1] + u[2] * u[2]);
      advance(s, u, c);
      for (int i = 0; i < 6; i++) state[i][run] = s[i];
    }
  }
  for (int run = 0; run < LANES; run++) found[run] = fuel[run] * c.m_s + errors[run] / steps * c.km;
}
