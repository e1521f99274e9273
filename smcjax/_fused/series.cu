// A recursion through a whole series, in one thread.
//
// Printed before this file: `step`, WORDS, and FOR_EACH_OUTPUT, which lists the type, name and size of each
// result that has a row for every step.

#define DECLARE(type, name, size) type name[at_least_one(size)];
#define PASS(type, name, size) , name
#define STORE(type, name, size)                                                     \
  if constexpr (keeps_##name) {                                                     \
    UNROLL for (i32 i = 0; i < size; i++) buffers.name[i64(t) * size + i] = name[i]; \
  }

DEVICE void run(const Buffers& buffers, i32) {
  u32 carry[WORDS];
  UNROLL for (i32 i = 0; i < WORDS; i++) carry[i] = buffers.start[i];
  const i32 num_steps = *buffers.num_steps;
  _Pragma("unroll 1") for (i32 t = 0; t < num_steps; t++) {
    FOR_EACH_OUTPUT(DECLARE)
    step(buffers, t, carry, carry FOR_EACH_OUTPUT(PASS));
    FOR_EACH_OUTPUT(STORE)
  }
  if constexpr (keeps_end) {
    UNROLL for (i32 i = 0; i < WORDS; i++) buffers.end[i] = carry[i];
  }
}
