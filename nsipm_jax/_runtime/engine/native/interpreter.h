// Running instructions one by one, and those that control the others.
#pragma once

#include <csignal>

#include "elementwise.h"
#include "profile.h"
#include "sparse.h"

namespace engine {

template <class T>
void run(Machine& machine, const Word* next, const Word* end);

// Leaves active the lanes that have that value, and says whether there are any.
template <class T>
INLINE bool narrow(Lanes& lanes, Lanes outer, const T& values, double wanted) {
  lanes.active &= lanes_equal(values, wanted), lanes.kept = outer.active & ~lanes.active;
  return lanes.active;
}

// Each of these three says whether its body is to run, and reads the operands before it.
template <class T>
INLINE bool repeats(Operands& o, Lanes outer) {
  Machine& m = o.machine;
  return narrow(m.lanes, outer, *o.array<T>(), 1) && !m.visit.is_interrupted() &&
         !m.is_out_of_memory;
}

template <class T>
INLINE bool is_chosen(Operands& o, Lanes outer) {
  const T* index = o.array<T>();
  return narrow(o.machine.lanes, outer, *index, o.number());
}

INLINE bool is_stale(Operands& o, Lanes) { return o.machine.is_stale; }

template <class T>
void loop(Operands given) {
  const Lanes outer = given.machine.lanes;
  for (Operands o = given; repeats<T>(o, outer); o.next = given.next)
    run<T>(o.machine, o.next, given.end());
  given.machine.lanes = outer;
}

template <class T>
void branch(Operands o) {
  const Lanes outer = o.machine.lanes;
  if (const Word* end = o.end(); is_chosen<T>(o, outer)) run<T>(o.machine, o.next, end);
  o.machine.lanes = outer;
}

template <class T>
void if_stale(Operands o) {
  if (is_stale(o, {})) run<T>(o.machine, o.next, o.end());
}

// Whether a flag holds in a lane, but not in all the active ones.
template <class T>
void is_ahead(Operands o) {
  T* const to = o.array<T>();
  const T* const flag = o.array<T>();
  *to = o.machine.lanes.active & lanes_equal(*flag, 0) ? *flag : T(0);
}

template <class T>
void read_clock(Operands o) {
  *o.array<T>() = std::chrono::duration<double>(Clock::now().time_since_epoch()).count();
}

// The first value says whether to.
template <class T>
void print(Operands o) {
  const T* given = o.array<T>();
  const char* format = reinterpret_cast<const char*>(o.table());
  std::vector<double> values(o.number());
  for (Size k = 0; k < o.machine.items && !o.machine.is_silent; ++k) {
    for (std::size_t i = 0; i < values.size(); ++i) values[i] = lane(given[i], k);
    if (!values[0] || !(o.machine.lanes.active >> k & 1) || o.machine.visit.is_interrupted())
      continue;
    // Python has used up a signal that reaches it there, so it is sent again.
    if (host.print(format, values.data() + 1, values.size() - 1)) std::raise(SIGINT);
  }
}

template <class T>
void run(Machine& machine, const Word* next, const Word* end) {
  for (; next < end; next += next[1]) {
    note_time(next - machine.program);
    switch (static_cast<Instruction>(*next)) {
#define CASE(name)                        \
  case Instruction::name:                 \
    name<T>(Operands(machine, next + 2)); \
    break;
      INSTRUCTIONS(CASE)
    }
  }
}

}  // namespace engine
