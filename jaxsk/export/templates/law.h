/*
$about
 *
 * Call ${name}_start once, at time zero. Then call ${name}_step at ${name}_time(0),
 * ${name}_time(1) and so on, in order and with none left out.
 *
 * A measurement that is not finite, or is over 1e20, is rejected and never enters the state. If that
 * is the one given to ${name}_start, the law starts on the first sound one instead.
 *
 * This is C99 with no allocation and no global state, and needs only libm. Doubles must be IEEE
 * 754, so do not compile it with -ffast-math. It takes at most $stack bytes of stack for its
 * variables, and $tables bytes of constants.
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#ifdef __cplusplus
extern "C" {
#endif

/* The version of this interface, and of the test vectors. */
#define ${NAME}_FORMAT $version
#define ${NAME}_MEMORY $memory

/* What ${name}_step returns. Unless it is OK, the command is zero and the state is unchanged. */
#define ${NAME}_OK 0
#define ${NAME}_ENDED 1      /* its tables do not reach this call */
#define ${NAME}_NOT_FINITE 2 /* the measurement is rejected, or the law has diverged; go on at the next call */

typedef struct {
  long calls; /* of ${name}_step, so far */
  double memory[${NAME}_MEMORY];
} ${name}_state;

/* The time of a call in s, counting calls from 0; INFINITY after the last. */
double ${name}_time(long call);

void ${name}_start(${name}_state *state, double time_s,
    const double position_m[3], const double velocity_m_s[3]);

/* The command is in $unit. */
int ${name}_step(${name}_state *state, double time_s,
    const double position_m[3], const double velocity_m_s[3], double command[3]);

#ifdef __cplusplus
}
#endif
#endif
