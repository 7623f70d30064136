// The reference loop with a run in each thread, which is about the limit of a GPU in float64.
// The names in capitals are defined when it is compiled.

__device__ inline void rate(const double *state, const double *thrust, double *out) {
  double from_sun = state[0] + MASS_RATIO, from_earth = from_sun - 1;
  double across = state[1] * state[1] + state[2] * state[2];
  double a = rsqrt(from_sun * from_sun + across), b = rsqrt(from_earth * from_earth + across);
  double sun = (1 - MASS_RATIO - PRESSURE) * a * a * a, earth = MASS_RATIO * b * b * b;
  for (int i = 0; i < 3; ++i) out[i] = state[3 + i];
  out[3] = thrust[0] + state[0] + 2 * state[4] - sun * from_sun - earth * from_earth;
  out[4] = thrust[1] + state[1] - 2 * state[3] - (sun + earth) * state[1];
  out[5] = thrust[2] - (sun + earth) * state[2];
}

__device__ inline void rk4(double *state, const double *thrust) {
  double slope[6], total[6], trial[6];
  rate(state, thrust, total);
  for (int i = 0; i < 6; ++i) trial[i] = state[i] + STEP / 2 * total[i];
  rate(trial, thrust, slope);
  for (int i = 0; i < 6; ++i) total[i] += 2 * slope[i], trial[i] = state[i] + STEP / 2 * slope[i];
  rate(trial, thrust, slope);
  for (int i = 0; i < 6; ++i) total[i] += 2 * slope[i], trial[i] = state[i] + STEP * slope[i];
  rate(trial, thrust, slope);
  for (int i = 0; i < 6; ++i) state[i] += STEP / 6 * (total[i] + slope[i]);
}

// `first` has the state and the observer's estimates. `targets` has the reference at each step.
extern "C" __global__ void run(const double *__restrict__ gains, const double *__restrict__ first,
                               const double *__restrict__ targets, double *__restrict__ losses) {
  int number = blockIdx.x * blockDim.x + threadIdx.x;
  if (number >= RUNS) return;
  double state[6], estimate[3][3], correction[3][3], speed[3], fuel = 0, error_sum = 0;
  for (int i = 0; i < 6; ++i) state[i] = first[i];
  for (int i = 0; i < 3; ++i) {
    double gap = -expm1(-gains[6 * number + 3 + i] * STEP);
    speed[i] = gains[6 * number + i];
    correction[i][0] = 1 - (1 - gap) * (1 - gap) * (1 - gap);
    correction[i][1] = 1.5 / STEP * gap * gap * (2 - gap);
    correction[i][2] = gap * gap * gap / (STEP * STEP);
    for (int k = 0; k < 3; ++k) estimate[i][k] = first[6 + 3 * k + i];
  }
  for (int step = 0; step <= STEPS; ++step) {
    double thrust[3], error_square = 0, thrust_square = 0;
#pragma unroll
    for (int i = 0; i < 3; ++i) {
      double error = state[i] - targets[3 * step + i], *own = estimate[i];
      double innovation = error - own[0];
      for (int k = 0; k < 3; ++k) own[k] += correction[i][k] * innovation;
      double raw = -(speed[i] * (speed[i] * own[0] + 2 * own[1]) + own[2]);
      double up = raw * (1 / LIMIT) + 1, down = up - 2;
      thrust[i] = 2 * raw / (sqrt(up * up + WIDTH * WIDTH) + sqrt(down * down + WIDTH * WIDTH));
      own[0] += STEP * own[1] + STEP * STEP / 2 * (own[2] + thrust[i]);
      own[1] += STEP * (own[2] + thrust[i]);
      error_square += error * error;
      thrust_square += thrust[i] * thrust[i];
    }
    error_sum += (step == 0 || step == STEPS ? 0.5 : 1.0) * sqrt(error_square);
    if (step == STEPS) break;
    fuel += STEP * sqrt(thrust_square);
    rk4(state, thrust);
  }
  losses[number] = fuel * M_S + error_sum / STEPS * KM;
}
