// The elementwise operations and the reductions. The CPU and the GPU each define the functions
// that these call, for their own `Vec`. The linker needs only their numbers.
#pragma once

namespace engine {

inline unsigned long long bits(double x) {
  return x > -0x1p63 && x < 0x1p63 ? static_cast<long long>(x) : 0;
}
inline double value(unsigned long long x) { return static_cast<double>(static_cast<long long>(x)); }

// The name, the number of operands, and the value.
#define OPERATIONS(X)                                                 \
  X(copy, 1, a)                                                       \
  X(neg, 1, negated(a))                                               \
  X(abs, 1, abs(a))                                                   \
  X(sign, 1, select(a > 0., Vec(1), select(a < 0., Vec(-1), a)))      \
  X(floor, 1, floor(a))                                               \
  X(ceil, 1, ceil(a))                                                 \
  X(trunc, 1, trunc(a))                                               \
  X(round_to_even, 1, nearbyint(a))                                   \
  X(round_away, 1, SLOWLY(round(x)))                                  \
  X(round_to_single, 1, SLOWLY(static_cast<float>(x)))                \
  X(is_finite, 1, truth(abs(a) < kInfinity))                          \
  X(sqrt, 1, square_root(a))                                          \
  X(exp, 1, exponential(a))                                           \
  X(log, 1, logarithm(a))                                             \
  X(log1p, 1, select(a == kInfinity, a, log1p(a)))                    \
  X(expm1, 1, SLOWLY(expm1(x)))                                       \
  X(exp2, 1, SLOWLY(exp2(x)))                                         \
  X(cbrt, 1, SLOWLY(cbrt(x)))                                         \
  X(sin, 1, SLOWLY(sin(x)))                                           \
  X(cos, 1, SLOWLY(cos(x)))                                           \
  X(tan, 1, SLOWLY(tan(x)))                                           \
  X(asin, 1, SLOWLY(asin(x)))                                         \
  X(acos, 1, SLOWLY(acos(x)))                                         \
  X(atan, 1, SLOWLY(atan(x)))                                         \
  X(sinh, 1, SLOWLY(sinh(x)))                                         \
  X(cosh, 1, SLOWLY(cosh(x)))                                         \
  X(tanh, 1, SLOWLY(tanh(x)))                                         \
  X(asinh, 1, SLOWLY(asinh(x)))                                       \
  X(acosh, 1, SLOWLY(acosh(x)))                                       \
  X(atanh, 1, SLOWLY(atanh(x)))                                       \
  X(erf, 1, SLOWLY(erf(x)))                                           \
  X(erfc, 1, SLOWLY(erfc(x)))                                         \
  X(lgamma, 1, SLOWLY(log_gamma(x)))                                  \
  X(add, 2, a + b)                                                    \
  X(sub, 2, a - b)                                                    \
  X(mul, 2, a* b)                                                     \
  X(div, 2, quotient(a, b))                                           \
  X(max, 2, maximum(a, b))                                            \
  X(min, 2, minimum(a, b))                                            \
  X(eq, 2, truth(a == b))                                             \
  X(ne, 2, truth(!(a == b)))                                          \
  X(lt, 2, truth(a < b))                                              \
  X(le, 2, truth(a <= b))                                             \
  X(both, 2, bitwise_and(a, b))                                       \
  X(either, 2, bitwise_or(a, b))                                      \
  X(pow, 2, SLOWLY(pow(x, y)))                                        \
  X(rem, 2, SLOWLY(fmod(x, y)))                                       \
  X(atan2, 2, SLOWLY(atan2(x, y)))                                    \
  X(round_fraction, 2, with_fraction(a, b))                           \
  X(bits_and, 2, SLOWLY(value(bits(x) & bits(y))))                    \
  X(bits_or, 2, SLOWLY(value(bits(x) | bits(y))))                     \
  X(bits_xor, 2, SLOWLY(value(bits(x) ^ bits(y))))                    \
  X(mul_32_bits, 2, SLOWLY(static_cast<unsigned>(bits(x) * bits(y)))) \
  X(select, 3, select(a == 0., c, b))                                 \
  X(mul_add, 3, fma(a, b, c))                                         \
  X(mul_sub, 3, fms(a, b, c))                                         \
  X(mul_subtracted, 3, fnma(a, b, c))                                 \
  X(mul_mul, 3, a * b * c)                                            \
  X(add_mul, 3, (a + b) * c)                                          \
  X(sub_mul, 3, (a - b) * c)                                          \
  X(products_add, 4, fma(a, b, c* d))                                 \
  X(products_sub, 4, fms(a, b, c* d))

// Each one's start, and how a total takes in one more number, or another total.
#define COMBINERS(X)                                       \
  X(Sum, 0, a + b, a + b)                                  \
  X(Product, 1, a* b, a* b)                                \
  X(Largest, -kInfinity, maximum(a, b), maximum(a, b))     \
  X(Least, kInfinity, minimum(a, b), minimum(a, b))        \
  X(LargestSize, 0, maximum(a, size_of(b)), maximum(a, b)) \
  X(Last, 0, b, b)

// An operation or a combiner as a type.
#define OPERATION(name, arity, expression)                                                \
  struct Operation_##name {                                                               \
    static constexpr int kArity = arity;                                                  \
    static INLINE Vec of(Vec a, [[maybe_unused]] Vec b = {}, [[maybe_unused]] Vec c = {}, \
                         [[maybe_unused]] Vec d = {}) {                                   \
      return expression;                                                                  \
    }                                                                                     \
  };
#define COMBINER(Name, start, taken, merged)                         \
  struct Name {                                                      \
    static INLINE double first() { return start; }                   \
    template <class T>                                               \
    static INLINE T take([[maybe_unused]] const T& a, const T& b) {  \
      return taken;                                                  \
    }                                                                \
    template <class T>                                               \
    static INLINE T merge([[maybe_unused]] const T& a, const T& b) { \
      return merged;                                                 \
    }                                                                \
  };

}  // namespace engine
