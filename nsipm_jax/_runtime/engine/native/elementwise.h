// Chains of elementwise operations, run a strip at a time so that their intermediate values
// stay in the first-level cache.
#pragma once

#include <array>
#include <utility>

#include "exponential.h"
#include "format.h"
#include "machine.h"

namespace engine {

using os::log_gamma, xsimd::select;

INLINE Vec quotient(Vec a, Vec b) { return a / b; }
INLINE Vec square_root(Vec x) { return xsimd::sqrt(x); }
INLINE Vec negated(Vec x) { return x ^ Vec(-0.); }
INLINE Vec truth(Vec::batch_bool_type condition) { return select(condition, Vec(1), Vec(0)); }

// To the nearest with that many bits of fraction, or to the even one.
INLINE Vec with_fraction(Vec x, Vec count) {
  const double kept = count.first();
  if (!(kept >= 0 && kept < 52)) return x;
  const int dropped = 52 - int(kept);
  const std::uint64_t one = 1, last = one << dropped;
  const auto word = xsimd::bitwise_cast<std::uint64_t>(x);
  const auto rounded = (word + (last / 2 - 1) + (word >> dropped & one)) & ~(last - 1);
  return select(x != x, x, xsimd::bitwise_cast<double>(rounded));
}

#define SLOWLY(expression) \
  one_by_one([](double x, [[maybe_unused]] double y) -> double { return expression; }, a, b)

// A step is a kernel's number, then its result and its operands. Each step calls the next.
// An operand with its lowest bit set is an array, which moves on with the strip; one
// without is a register. A repeated operand is eight doubles that serve for all the strip.
using Kernel = void (*)(const Word* step, double* file, double* arrays, double* memory, Size n);
using Kernels = std::array<Kernel, kFirstOperation + std::size(kArities) * kVariants>;
extern const Kernels kKernels;

INLINE double* place(Word operand, double* file, double* arrays) {
  return (operand & 1 ? arrays : file) + (operand >> 1);
}

template <class Op, Size variant>
void kernel(const Word* step, double* file, double* arrays, double* memory, Size n) {
  constexpr Size arity = Op::kArity;
  if constexpr (variant == kScalar) {
    Vec v[4] = {};
    UNROLLED for (Size k = 0; k < arity; ++k) v[k] = Vec(memory[step[2 + k]]);
    memory[step[1]] = Op::of(v[0], v[1], v[2], v[3]).first();
  } else {
    double* const result = place(step[1], file, arrays);
    const double* from[4];
    Pack repeated[4];
    UNROLLED for (Size k = 0; k < arity; ++k) {
      if (variant >> k & 1) repeated[k] = load(memory + step[2 + k]);
      from[k] = variant >> k & 1 ? nullptr : place(step[2 + k], file, arrays);
    }
    Size i = 0;
    do {
      UNROLLED for (Size part = 0; part < kParts; ++part, i += kStep) {
        Vec v[4] = {};
        UNROLLED for (Size k = 0; k < arity; ++k) {
          v[k] = variant >> k & 1 ? repeated[k].part[part] : Vec::load_unaligned(from[k] + i);
        }
        Op::of(v[0], v[1], v[2], v[3]).store_unaligned(result + i);
      }
    } while (i < n);
  }
  step += 2 + arity;
  return kKernels[*step](step, file, arrays, memory, n);
}

inline void end_of_chain(const Word*, double*, double*, double*, Size) {}

// Every other kernel writes on to a multiple of eight, so its result needs its own padding.
inline void copy_exactly(const Word* step, double* file, double* arrays, double* memory, Size n) {
  std::memmove(place(step[1], file, arrays), place(step[2], file, arrays), n * sizeof(double));
  return kKernels[step[3]](step + 3, file, arrays, memory, n);
}

OPERATIONS(OPERATION)

template <class Op, Size... variant>
constexpr void list_variants(Kernel*& next, std::integer_sequence<Size, variant...>) {
  constexpr Size used = 1 << Op::kArity;
  ((*next++ = kernel < Op, variant == kScalar ? kScalar : variant % used >), ...);
}

inline constexpr Kernels kKernels = [] {
  Kernels kernels{end_of_chain, copy_exactly};
  Kernel* next = &kernels[kFirstOperation];
#define LIST(name, ...) \
  list_variants<Operation_##name>(next, std::make_integer_sequence<Size, kVariants>());
  OPERATIONS(LIST)
  return kernels;
}();

// A chain of one strip, whose registers are in the arena.
template <class T>
INLINE void chain(Operands o) {
  double* const memory = o.machine.memory;
  const Size n = o.number();
  kKernels[*o.next](o.next, memory, memory, memory, n);
}

// f(steps, file, arrays, length) for each strip.
template <class F>
INLINE void in_strips(Operands o, const F& f) {
  double* const memory = o.machine.memory;
  const Size n = o.number(), strip = o.number(), count = o.number(), cycles = o.number();
  const Word* steps = o.next;
  in_pieces(o.machine.team, n, n / kLanes * cycles, strip, [=](Size first, Size last) {
    double* const file = registers.reserve(count * strip);
    for (Size i = first; i < last; i += strip)
      f(steps, file, memory + i, std::min(strip, last - i));
  });
}

template <class T>
void strips(Operands o) {
  in_strips(o,
            [memory = o.machine.memory](const Word* steps, double* file, double* arrays, Size n) {
              kKernels[*steps](steps, file, arrays, memory, n);
            });
}

}  // namespace engine
