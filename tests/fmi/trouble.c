/* A test FMU, for FMI 2 and 3: y = gain * u^2 + v, and `lag` follows u with a time constant of 1 s.
 * `calls` counts the times that y was read. `mode` makes a case go wrong. */
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { U, V, MODE, GAIN, Y, LAG, CALLS, PROCESS, COUNT };
enum { CRASH = 1, HANG, NOT_A_NUMBER, REPORT_ERROR, EXIT };
static double calls;

static int reset(double *x) {
  memset(x, 0, COUNT * sizeof *x);
  x[GAIN] = 1;
  return 0;
}

static double *create(void) {
  double *x = malloc(COUNT * sizeof *x);
  puts("chatter from the FMU");
  fflush(stdout);
  reset(x);
  return x;
}

static int set(double *x, const unsigned *references, size_t count, const double *values) {
  for (size_t i = 0; i < count; i++) x[references[i]] = values[i];
  return 0;
}

static int get(double *x, const unsigned *references, size_t count, double *values) {
  if (x[MODE] == CRASH) abort();
  if (x[MODE] == EXIT) exit(0);
  if (x[MODE] == REPORT_ERROR) return 3;
  while (x[MODE] == HANG) sleep(1);
  x[Y] = x[MODE] == NOT_A_NUMBER ? NAN : x[GAIN] * x[U] * x[U] + x[V];
  if (x[U] < 0 || x[U] > 2) x[Y] = NAN; /* out of range */
  x[CALLS] = calls += references[0] == Y;
  x[PROCESS] = getpid();
  for (size_t i = 0; i < count; i++) values[i] = x[references[i]];
  return 0;
}

static int step(double *x, double now, double length) {
  x[LAG] += (x[U] - x[LAG]) * (1 - exp(-length));
  return 0;
}

#define ALIAS(name, function) extern __typeof__(function) name __attribute__((alias(#function)));
ALIAS(fmi2Instantiate, create) ALIAS(fmi3InstantiateCoSimulation, create)
ALIAS(fmi3InstantiateModelExchange, create)
ALIAS(fmi2Reset, reset) ALIAS(fmi3Reset, reset)
ALIAS(fmi2SetReal, set) ALIAS(fmi3SetFloat64, set)
ALIAS(fmi2GetReal, get) ALIAS(fmi3GetFloat64, get)
ALIAS(fmi2DoStep, step) ALIAS(fmi3DoStep, step)
