// The elementwise operations and the reductions. The linker needs only their numbers.
#pragma once

#include <cmath>
#include <iterator>

#include "words.h"

namespace engine {

inline std::uint64_t bits(double x) { return std::fabs(x) < 0x1p63 ? std::int64_t(x) : 0; }
inline double value(std::uint64_t x) { return static_cast<double>(std::int64_t(x)); }

// The name, the number of operands, and the value.
#define OPERATIONS(X)                                                      \
  X(copy, 1, a)                                                            \
  X(neg, 1, a ^ Vec(-0.))                                                  \
  X(abs, 1, xsimd::abs(a))                                                 \
  X(sign, 1, select(a > 0., Vec(1), select(a < 0., Vec(-1), a)))           \
  X(floor, 1, xsimd::floor(a))                                             \
  X(ceil, 1, xsimd::ceil(a))                                               \
  X(trunc, 1, xsimd::trunc(a))                                             \
  X(round_to_even, 1, xsimd::nearbyint(a))                                 \
  X(round_away, 1, SLOWLY(std::round(x)))                                  \
  X(round_to_single, 1, SLOWLY(static_cast<float>(x)))                     \
  X(is_finite, 1, truth(xsimd::abs(a) < kInfinity))                        \
  X(sqrt, 1, xsimd::sqrt(a))                                               \
  X(exp, 1, exponential(a))                                                \
  X(log, 1, logarithm(a))                                                  \
  X(log1p, 1, select(a == kInfinity, a, xsimd::log1p(a)))                  \
  X(expm1, 1, SLOWLY(std::expm1(x)))                                       \
  X(exp2, 1, SLOWLY(std::exp2(x)))                                         \
  X(cbrt, 1, SLOWLY(std::cbrt(x)))                                         \
  X(sin, 1, SLOWLY(std::sin(x)))                                           \
  X(cos, 1, SLOWLY(std::cos(x)))                                           \
  X(tan, 1, SLOWLY(std::tan(x)))                                           \
  X(asin, 1, SLOWLY(std::asin(x)))                                         \
  X(acos, 1, SLOWLY(std::acos(x)))                                         \
  X(atan, 1, SLOWLY(std::atan(x)))                                         \
  X(sinh, 1, SLOWLY(std::sinh(x)))                                         \
  X(cosh, 1, SLOWLY(std::cosh(x)))                                         \
  X(tanh, 1, SLOWLY(std::tanh(x)))                                         \
  X(asinh, 1, SLOWLY(std::asinh(x)))                                       \
  X(acosh, 1, SLOWLY(std::acosh(x)))                                       \
  X(atanh, 1, SLOWLY(std::atanh(x)))                                       \
  X(erf, 1, SLOWLY(std::erf(x)))                                           \
  X(erfc, 1, SLOWLY(std::erfc(x)))                                         \
  X(lgamma, 1, SLOWLY(os::log_gamma(x)))                                   \
  X(add, 2, a + b)                                                         \
  X(sub, 2, a - b)                                                         \
  X(mul, 2, a* b)                                                          \
  X(div, 2, a / b)                                                         \
  X(max, 2, maximum(a, b))                                                 \
  X(min, 2, minimum(a, b))                                                 \
  X(eq, 2, truth(a == b))                                                  \
  X(ne, 2, truth(~(a == b)))                                               \
  X(lt, 2, truth(a < b))                                                   \
  X(le, 2, truth(a <= b))                                                  \
  X(both, 2, a& b)                                                         \
  X(either, 2, a | b)                                                      \
  X(pow, 2, SLOWLY(std::pow(x, y)))                                        \
  X(rem, 2, SLOWLY(std::fmod(x, y)))                                       \
  X(atan2, 2, SLOWLY(std::atan2(x, y)))                                    \
  X(round_fraction, 2, with_fraction(a, b.first()))                        \
  X(bits_and, 2, SLOWLY(value(bits(x) & bits(y))))                         \
  X(bits_or, 2, SLOWLY(value(bits(x) | bits(y))))                          \
  X(bits_xor, 2, SLOWLY(value(bits(x) ^ bits(y))))                         \
  X(mul_32_bits, 2, SLOWLY(static_cast<std::uint32_t>(bits(x) * bits(y)))) \
  X(select, 3, select(a == 0., c, b))                                      \
  X(mul_add, 3, xsimd::fma(a, b, c))                                       \
  X(mul_sub, 3, xsimd::fms(a, b, c))                                       \
  X(mul_subtracted, 3, xsimd::fnma(a, b, c))                               \
  X(mul_mul, 3, a * b * c)                                                 \
  X(add_mul, 3, (a + b) * c)                                               \
  X(sub_mul, 3, (a - b) * c)                                               \
  X(products_add, 4, xsimd::fma(a, b, c* d))                               \
  X(products_sub, 4, xsimd::fms(a, b, c* d))

// Each one's start, and how a total takes in one more number, or another total.
#define COMBINERS(X)                                       \
  X(Sum, 0, a + b, a + b)                                  \
  X(Product, 1, a* b, a* b)                                \
  X(Largest, -kInfinity, maximum(a, b), maximum(a, b))     \
  X(Least, kInfinity, minimum(a, b), minimum(a, b))        \
  X(LargestSize, 0, maximum(a, size_of(b)), maximum(a, b)) \
  X(Last, 0, b, b)

#define ENUMERATOR(name, ...) name,
#define ARITY(name, arity, ...) arity,
#define ONE_MORE(...) +1
enum class Operation { OPERATIONS(ENUMERATOR) };
enum class Combiner { COMBINERS(ENUMERATOR) };
constexpr Size kArities[] = {OPERATIONS(ARITY)}, kCombiners = COMBINERS(ONE_MORE);

constexpr Size kVariants = 17, kScalar = 16;  // the others say which operands are repeated
constexpr Word kEndOfChain = 0, kCopyExactly = 1, kFirstOperation = 2;

}  // namespace engine
