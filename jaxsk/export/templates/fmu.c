/*
 * $name.h as an FMI 2.0 co-simulation unit. The types below have the layout of the standard's.
 *
 * A step of the host runs the law if a call is due at its start, on the inputs of that moment. One
 * that would pass over a call is refused.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "$name.h"

#ifdef _WIN32
#define FMI __declspec(dllexport)
#else
#define FMI __attribute__((visibility("default")))
#endif

/* A host that links several units' sources gives each a prefix for its functions. */
#ifdef FMI2_FUNCTION_PREFIX
#define PASTED(a, b) a##b
#define JOINED(a, b) PASTED(a, b)
#define NAMED(function) JOINED(FMI2_FUNCTION_PREFIX, function)
#else
#define NAMED(function) function
#endif

/* How long after its time a call may still be made, in s. */
#define LATE $late

typedef enum { OK, WARNING, DISCARD, FAILED } Status;
typedef struct {
  void (*log)(void *, const char *, Status, const char *, const char *, ...);
  void *(*allocate)(size_t, size_t);
  void (*release)(void *);
  void (*finished)(void *, Status);
  void *environment;
} Host;

/* Value references. The first six are the inputs, position and velocity. */
enum { COMMAND = 6, NEXT_CALL = 9, REALS };

typedef struct {
  ${name}_state law;
  double reals[REALS];
  int has_fix, has_started;
} State;

typedef struct {
  State now;
  Host host;
  char name[256];
} Unit;

static Status report(Unit *unit, Status status, const char *why) {
  const char *category = status == WARNING ? "logStatusWarning" : "logStatusError";
  if (unit->host.log) unit->host.log(unit->host.environment, unit->name, status, category, "%s", why);
  return status;
}

static Status refuse(Unit *unit, const char *why) { return report(unit, FAILED, why); }

FMI Status NAMED(fmi2DoStep)(Unit *unit, double time, double step, int is_final) {
  State *now = &unit->now;
  const double none[3] = {NAN, NAN, NAN};
  const double *position = now->reals, *velocity = now->reals + 3;
  const double rounding = 1e-9 * fabs(time + step) + 1e-6 * step;
  const double due = ${name}_time(now->law.calls);
  const int runs = due <= time + rounding;
  const double next = runs ? ${name}_time(now->law.calls + 1) : due;
  Status status = OK;
  (void)is_final;
  if (time > $end) return refuse(unit, "the law's tables have ended; export a longer run");
  if (due < time - LATE - rounding) return refuse(unit, "a call was missed; start at time 0");
  if (next < time + step - LATE - rounding)
    return refuse(unit, "this step would pass over a call; end it at next_call, or use the default step size");
  if (!now->has_started) ${name}_start(&now->law, time, position, velocity);
  now->has_started = 1;
  if (runs && ${name}_step(&now->law, time, now->has_fix ? position : none, velocity, now->reals + COMMAND)) {
    ++now->law.calls;
    status = report(unit, WARNING, "the measurement is rejected or the law has diverged, so the command is zero");
  }
  now->reals[NEXT_CALL] = next;
  return status;
}

FMI Status NAMED(fmi2Reset)(Unit *unit) {
  memset(&unit->now, 0, sizeof unit->now);
  unit->now.has_fix = 1;
  unit->now.reals[NEXT_CALL] = ${name}_time(0);
  return OK;
}

FMI Unit *NAMED(fmi2Instantiate)(const char *name, int kind, const char *guid, const char *resources,
    const Host *host, int is_visible, int is_logging) {
  Unit *unit = calloc(1, sizeof *unit);
  (void)resources, (void)is_visible, (void)is_logging;
  if (!unit) return NULL;
  if (host) unit->host = *host;
  if (name) strncpy(unit->name, name, sizeof unit->name - 1);
  if (kind == 1 && guid && !strcmp(guid, "$guid")) {
    NAMED(fmi2Reset)(unit);
    return unit;
  }
  refuse(unit, "this is a co-simulation unit, and needs its own model description");
  free(unit);
  return NULL;
}

FMI void NAMED(fmi2FreeInstance)(Unit *unit) { free(unit); }

FMI Status NAMED(fmi2GetReal)(Unit *unit, const unsigned *which, size_t count, double *values) {
  for (size_t i = 0; i < count; ++i) {
    if (which[i] >= REALS) return refuse(unit, "there is no such variable");
    values[i] = unit->now.reals[which[i]];
  }
  return OK;
}

FMI Status NAMED(fmi2SetReal)(Unit *unit, const unsigned *which, size_t count, const double *values) {
  for (size_t i = 0; i < count; ++i) {
    if (which[i] >= COMMAND) return refuse(unit, "there is no such input");
    unit->now.reals[which[i]] = values[i];
  }
  return OK;
}

/* There is one integer, and one switch. */
FMI Status NAMED(fmi2GetInteger)(Unit *unit, const unsigned *which, size_t count, int *values) {
  (void)which;
  for (size_t i = 0; i < count; ++i) values[i] = (int)unit->now.law.calls;
  return OK;
}

FMI Status NAMED(fmi2GetBoolean)(Unit *unit, const unsigned *which, size_t count, int *values) {
  (void)which;
  for (size_t i = 0; i < count; ++i) values[i] = unit->now.has_fix;
  return OK;
}

FMI Status NAMED(fmi2SetBoolean)(Unit *unit, const unsigned *which, size_t count, const int *values) {
  (void)which;
  for (size_t i = 0; i < count; ++i) unit->now.has_fix = values[i] != 0;
  return OK;
}

FMI Status NAMED(fmi2GetFMUstate)(Unit *unit, State **kept) {
  if (!*kept && !(*kept = malloc(sizeof **kept))) return refuse(unit, "there is no memory left");
  **kept = unit->now;
  return OK;
}

FMI Status NAMED(fmi2SetFMUstate)(Unit *unit, const State *kept) {
  unit->now = *kept;
  return OK;
}

FMI Status NAMED(fmi2FreeFMUstate)(Unit *unit, State **kept) {
  (void)unit;
  if (kept) free(*kept), *kept = NULL;
  return OK;
}

FMI const char *NAMED(fmi2GetTypesPlatform)(void) { return "default"; }
FMI const char *NAMED(fmi2GetVersion)(void) { return "2.0"; }

/* The standard asks for the rest. They have nothing to do here, or nothing to act on. */
#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif
#define IDLE(function, ...) FMI Status NAMED(function)(__VA_ARGS__) { return OK; }
#define NO_SUCH(function) FMI Status NAMED(function)(Unit *unit, const unsigned *which, size_t count, void *values) { \
  return count ? refuse(unit, "there is no such variable") : OK; }
#define ABSENT(function, ...) FMI Status NAMED(function)(__VA_ARGS__) { return refuse(unit, #function " is not offered"); }
#define NO_STATUS(function) FMI Status NAMED(function)(Unit *unit, int kind, void *value) { return DISCARD; }

IDLE(fmi2SetDebugLogging, Unit *unit, int is_on, size_t count, const char *const *categories)
IDLE(fmi2SetupExperiment, Unit *unit, int a, double tolerance, double start, int b, double stop)
IDLE(fmi2EnterInitializationMode, Unit *unit)
IDLE(fmi2ExitInitializationMode, Unit *unit)
IDLE(fmi2Terminate, Unit *unit)
NO_SUCH(fmi2SetInteger)
NO_SUCH(fmi2GetString)
NO_SUCH(fmi2SetString)
ABSENT(fmi2SerializedFMUstateSize, Unit *unit, State *kept, size_t *size)
ABSENT(fmi2SerializeFMUstate, Unit *unit, State *kept, char *bytes, size_t size)
ABSENT(fmi2DeSerializeFMUstate, Unit *unit, const char *bytes, size_t size, State **kept)
ABSENT(fmi2GetDirectionalDerivative, Unit *unit, const unsigned *a, size_t m, const unsigned *b,
    size_t n, const double *known, double *unknown)
ABSENT(fmi2SetRealInputDerivatives, Unit *unit, const unsigned *a, size_t n, const int *b, const double *x)
ABSENT(fmi2GetRealOutputDerivatives, Unit *unit, const unsigned *a, size_t n, const int *b, double *x)
ABSENT(fmi2CancelStep, Unit *unit)
NO_STATUS(fmi2GetStatus)
NO_STATUS(fmi2GetRealStatus)
NO_STATUS(fmi2GetIntegerStatus)
NO_STATUS(fmi2GetBooleanStatus)
NO_STATUS(fmi2GetStringStatus)
