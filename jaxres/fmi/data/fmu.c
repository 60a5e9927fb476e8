/* FMI 3 model exchange around a generated model.
 *
 * Value references count through the knowns (time first, states last) and then the results
 * (outputs, then the rates of the states). Equations are solved when a result is asked for.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "fmi3FunctionTypes.h"
#include "model.c"
#include "newton.c"

#define EXPORT __attribute__((visibility("default")))
#define FIRST_STATE (KNOWNS - STATES)

typedef struct {
  Solver solver;
  double seed[KNOWNS], change[RESULTS];
  int initialized, solved;
  fmi3InstanceEnvironment environment;
  fmi3LogMessageCallback log;
} Model;

static fmi3Status fail(Model *m, fmi3Status status, const char *message) {
  if (m->log) m->log(m->environment, status, "logStatusError", message);
  return status;
}

static void set_known(Model *m, size_t index, double value) {
  if (m->solver.known[index] != value) m->solved = 0;
  m->solver.known[index] = value;
}

/* Until initialization ends, the states follow their start values, which parameters may set. */
static void start_states(Model *m) {
  if (!m->initialized) call(&m->solver, first_states, m->solver.known + FIRST_STATE);
}

static fmi3Status update(Model *m) {
  double assertions_hold;
  if (m->solved) return fmi3OK;
  start_states(m);
  if (!solve(&m->solver)) return fail(m, fmi3Discard, "the equations could not be solved");
  m->solver.out[1] = &assertions_hold;
  call(&m->solver, results, m->solver.result);
  if (!assertions_hold) return fail(m, fmi3Error, "an assertion of the model failed");
  m->solved = 1;
  return fmi3OK;
}

EXPORT const char *fmi3GetVersion(void) { return "3.0"; }

EXPORT fmi3Status fmi3Reset(Model *m) {
  static const double starts[KNOWNS] = START_VALUES;
  memcpy(m->solver.known, starts, sizeof starts);
  m->initialized = m->solved = m->solver.warm = 0;
  return fmi3OK;
}

EXPORT Model *fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources,
                                           fmi3Boolean visible, fmi3Boolean logging,
                                           fmi3InstanceEnvironment environment,
                                           fmi3LogMessageCallback log) {
  Model *m = token && !strcmp(token, TOKEN) ? calloc(1, sizeof *m) : NULL;
  if (!m) return NULL;
  m->environment = environment;
  m->log = log;
  fmi3Reset(m);
  return m;
}

EXPORT void fmi3FreeInstance(Model *m) { free(m); }

EXPORT fmi3Status fmi3SetTime(Model *m, double time) {
  set_known(m, 0, time);
  return fmi3OK;
}

EXPORT fmi3Status fmi3EnterInitializationMode(Model *m, fmi3Boolean has_tolerance, double tolerance,
                                              double start, fmi3Boolean has_stop, double stop) {
  return fmi3SetTime(m, start);
}

EXPORT fmi3Status fmi3ExitInitializationMode(Model *m) {
  start_states(m);
  m->initialized = 1;
  return fmi3OK;
}

EXPORT fmi3Status fmi3SetFloat64(Model *m, const fmi3ValueReference *references, size_t count,
                                 const double *values, size_t value_count) {
  for (size_t i = 0; i < count; i++) {
    if (references[i] == 0 || references[i] >= FIRST_STATE)
      return fail(m, fmi3Error, "this variable cannot be set");
    set_known(m, references[i], values[i]);
  }
  return fmi3OK;
}

EXPORT fmi3Status fmi3GetFloat64(Model *m, const fmi3ValueReference *references, size_t count,
                                 double *values, size_t value_count) {
  start_states(m);
  for (size_t i = 0; i < count; i++) {
    size_t index = references[i];
    if (index >= KNOWNS + RESULTS) return fail(m, fmi3Error, "unknown value reference");
    fmi3Status status = index < KNOWNS ? fmi3OK : update(m);
    if (status != fmi3OK) return status;
    values[i] = index < KNOWNS ? m->solver.known[index] : m->solver.result[index - KNOWNS];
  }
  return fmi3OK;
}

EXPORT fmi3Status fmi3GetDirectionalDerivative(Model *m, const fmi3ValueReference *unknowns,
                                               size_t unknown_count,
                                               const fmi3ValueReference *knowns, size_t known_count,
                                               const double *seed, size_t seed_count,
                                               double *sensitivity, size_t sensitivity_count) {
  fmi3Status status = update(m);
  if (status != fmi3OK) return status;
  memset(m->seed, 0, sizeof m->seed);
  for (size_t i = 0; i < known_count; i++) {
    if (knowns[i] >= KNOWNS) return fail(m, fmi3Error, "this variable is not a known");
    m->seed[knowns[i]] += seed[i];
  }
  differentiate(&m->solver, m->seed, m->change);
  for (size_t i = 0; i < unknown_count; i++) {
    if (unknowns[i] < KNOWNS || unknowns[i] >= KNOWNS + RESULTS)
      return fail(m, fmi3Error, "this variable is neither an output nor a derivative");
    sensitivity[i] = m->change[unknowns[i] - KNOWNS];
  }
  return fmi3OK;
}

EXPORT fmi3Status fmi3SetContinuousStates(Model *m, const double *states, size_t count) {
  for (int i = 0; i < STATES; i++) set_known(m, FIRST_STATE + i, states[i]);
  return fmi3OK;
}

EXPORT fmi3Status fmi3GetContinuousStates(Model *m, double *states, size_t count) {
  start_states(m);
  for (int i = 0; i < STATES; i++) states[i] = m->solver.known[FIRST_STATE + i];
  return fmi3OK;
}

EXPORT fmi3Status fmi3GetContinuousStateDerivatives(Model *m, double *rates, size_t count) {
  fmi3Status status = update(m);
  for (int i = 0; i < STATES; i++) rates[i] = m->solver.result[RESULTS - STATES + i];
  return status;
}

EXPORT fmi3Status fmi3GetNominalsOfContinuousStates(Model *m, double *nominals, size_t count) {
  static const double scales[] = STATE_SCALES;
  for (int i = 0; i < STATES; i++) nominals[i] = scales[i];
  return fmi3OK;
}

EXPORT fmi3Status fmi3GetNumberOfContinuousStates(Model *m, size_t *count) {
  *count = STATES;
  return fmi3OK;
}

EXPORT fmi3Status fmi3GetNumberOfEventIndicators(Model *m, size_t *count) {
  *count = 0;
  return fmi3OK;
}

EXPORT fmi3Status fmi3UpdateDiscreteStates(Model *m, fmi3Boolean *again, fmi3Boolean *terminate,
                                           fmi3Boolean *new_nominals, fmi3Boolean *new_states,
                                           fmi3Boolean *has_next_event, double *next_event) {
  *again = *terminate = *new_nominals = *new_states = *has_next_event = fmi3False;
  return fmi3OK;
}

EXPORT fmi3Status fmi3CompletedIntegratorStep(Model *m, fmi3Boolean no_return, fmi3Boolean *event,
                                              fmi3Boolean *terminate) {
  *event = *terminate = fmi3False;
  return fmi3OK;
}

/* The standard wants every function to be present, even where this kind of FMU has no use for it. */
#define NO_EFFECT(name) EXPORT fmi3Status fmi3##name(Model *m) { return fmi3OK; }
#define NO_INSTANCE(name) EXPORT Model *fmi3Instantiate##name(void) { return NULL; }
#define ABSENT(name) \
  EXPORT fmi3Status fmi3##name(Model *m) { return fail(m, fmi3Error, #name " is not provided"); }
#define NO_VARIABLES(name) \
  EXPORT fmi3Status fmi3##name(Model *m, const fmi3ValueReference *references, size_t count) { \
    return count ? fail(m, fmi3Error, "every variable is a Float64") : fmi3OK; \
  }
#define NO_TYPE(type) NO_VARIABLES(Get##type) NO_VARIABLES(Set##type)

NO_EFFECT(SetDebugLogging) NO_EFFECT(EnterEventMode) NO_EFFECT(EnterContinuousTimeMode)
NO_EFFECT(GetEventIndicators) NO_EFFECT(Terminate)
NO_INSTANCE(CoSimulation) NO_INSTANCE(ScheduledExecution)
NO_TYPE(Float32) NO_TYPE(Int8) NO_TYPE(UInt8) NO_TYPE(Int16) NO_TYPE(UInt16) NO_TYPE(Int32)
NO_TYPE(UInt32) NO_TYPE(Int64) NO_TYPE(UInt64) NO_TYPE(Boolean) NO_TYPE(String) NO_TYPE(Binary)
NO_TYPE(Clock) NO_TYPE(IntervalDecimal) NO_TYPE(IntervalFraction) NO_TYPE(ShiftDecimal)
NO_TYPE(ShiftFraction)
ABSENT(GetNumberOfVariableDependencies) ABSENT(GetVariableDependencies) ABSENT(GetFMUState)
ABSENT(SetFMUState) ABSENT(FreeFMUState) ABSENT(SerializedFMUStateSize) ABSENT(SerializeFMUState)
ABSENT(DeserializeFMUState) ABSENT(GetAdjointDerivative) ABSENT(EnterConfigurationMode)
ABSENT(ExitConfigurationMode) ABSENT(EvaluateDiscreteStates) ABSENT(EnterStepMode)
ABSENT(GetOutputDerivatives) ABSENT(DoStep) ABSENT(ActivateModelPartition)
