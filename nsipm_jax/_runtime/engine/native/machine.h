// The state of one thread that runs a program, and the way to an instruction's operands.
#pragma once

#include <new>
#include <vector>

#include "host.h"
#include "team.h"
#include "vectors.h"
#include "xla/ffi/api/c_api.h"

namespace engine {

// Aligned, padded memory that a thread keeps between calls, unless it is large.
class Memory {
 public:
  static constexpr Size kKeptBytes = 96 << 20;

  // The serial number of a program whose steady results it holds, and for how many lanes.
  struct {
    Size program = 0, lanes = 0;
  } holds;

  ~Memory() { release(0); }

  template <class T = double>
  T* reserve(Size count) {
    const Size wanted = count * sizeof(T) + 4 * sizeof(Pack);
    if (wanted > bytes_) {
      release(0);
      if (wanted > kKeptBytes) os::give_back_free_memory();  // all that the set-up has left
      data_ = operator new(wanted, kAlignment), bytes_ = wanted;
      os::prefer_large_pages(data_, wanted);
    }
    return static_cast<T*>(data_);
  }

  void release(Size unless_within = kKeptBytes) {
    if (bytes_ <= unless_within) return;
    operator delete(data_, kAlignment);
    data_ = nullptr, bytes_ = 0, holds = {};
  }

 private:
  static constexpr std::align_val_t kAlignment{64};
  void* data_ = nullptr;
  Size bytes_ = 0;
};

// Every value is held as doubles, integers and truth values too.
inline thread_local Memory arena, registers, scratch, workspace;

struct Plan;

struct Buffer {
  void* data;
  Size type, size;  // as XLA numbers its types
};

struct Call {
  const Buffer *arguments, *results;
  Size argument_count, result_count, batch;
};

struct Lanes {
  unsigned active = 1;  // those that the present loop or branch is for
  unsigned kept = 0;    // those whose results it must leave as they are
};

struct Machine {
  Lanes lanes;  // first, where machine code finds them
  const Call& call;
  const Word* program;
  const std::shared_ptr<const Plan>* plans;
  double* memory;
  Visit& visit;
  Team& team;
  Size item = 0, items = 1;  // the first lane's place in the batch, and the lanes in use
  bool is_silent = false, is_out_of_memory = false;
  bool is_stale = true;  // whether the results of steady values must be computed again
};

class Operands {
 public:
  Operands(Machine& machine, const Word* next) : machine(machine), next(next) {}

  Size number() { return *next++; }
  Size signed_number() { return static_cast<std::int32_t>(*next++); }
  const Word* table() { return machine.program + *next++; }
  const Plan& plan() { return *machine.plans[*next++]; }
  template <class T>
  T* array() {
    return reinterpret_cast<T*>(machine.memory + *next++);
  }

  // Before any operand is read: where the instruction ends.
  const Word* end() const { return next - 2 + next[-1]; }

  Machine& machine;
  const Word* next;
};

// f(length), with a short length as a constant so that loops over it unroll.
template <class F>
INLINE void with_length(Size length, const F& f) {
  switch (length) {
#define LENGTH(n) \
  case n:         \
    return f(std::integral_constant<Size, n>());
    LENGTH(0) LENGTH(1) LENGTH(2) LENGTH(3) LENGTH(4) LENGTH(5) LENGTH(6)
  }
  f(length);
}

// f(first, last) over [0, n), in pieces that depend on the work alone.
template <class F>
INLINE void in_pieces(Team& team, Size n, Size work, Size multiple, const F& f) {
  constexpr Size kLeastWork = 8000, kBrief = 100000, kMostPieces = 16;  // work is in cycles
  if (work < 2 * kLeastWork) return f(0, n);
  const Size pieces = std::min(work / kLeastWork, kMostPieces);
  const Size length = (n + pieces * multiple - 1) / (pieces * multiple) * multiple;
  team.share((n + length - 1) / length,
             [&](Size k) { f(k * length, std::min(n, (k + 1) * length)); }, work < kBrief);
}

}  // namespace engine
