/*
 * Replays a simulated run through the law, and compares the commands. It exits with 0 if they agree.
 *
 *     cc -std=c99 $name.c ${name}_test.c -lm -o test && ./test ${name}_vectors.csv
 *
 * The first row of the vectors is for ${name}_start, and each other one for ${name}_step.
 */
#include <math.h>
#include <stdio.h>

#include "$name.h"

#define CALLS $calls
#define TOLERANCE $tolerance /* in $unit */

static int read_row(FILE *file, double row[10]) {
  for (int i = 0; i < 10; ++i) {
    if (fscanf(file, i ? " ,%lf" : "%lf", &row[i]) != 1) return 0;
  }
  return 1;
}

int main(int count, char **words) {
  static ${name}_state state;
  const char *path = count > 1 ? words[1] : "${name}_vectors.csv";
  FILE *file = fopen(path, "r");
  double row[10], command[3], worst = 0;
  if (!file || fscanf(file, "%*s") != 0 || !read_row(file, row)) {
    fprintf(stderr, "cannot read the vectors in %s\n", path);
    return 2;
  }
  ${name}_start(&state, row[0], row + 1, row + 4);
  while (read_row(file, row) && !${name}_step(&state, row[0], row + 1, row + 4, command)) {
    for (int i = 0; i < 3; ++i) worst = fmax(worst, fabs(command[i] - row[7 + i]));
  }
  fclose(file);
  printf("%ld of %d calls replayed; the commands differ by at most %.3e $unit, of %.3e allowed\n",
      state.calls, CALLS, worst, TOLERANCE);
  return state.calls == CALLS && worst <= TOLERANCE ? 0 : 1;
}
