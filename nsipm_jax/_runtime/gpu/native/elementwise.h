// The engine's operations, on one number for each thread.
#pragma once

#include "operations.h"
#include "team.h"

namespace engine {

using Vec = double;

INLINE double truth(bool holds) { return holds; }
INLINE double select(bool which, double a, double b) { return which ? a : b; }
INLINE double negated(double x) { return -x; }
INLINE double size_of(double x) { return fabs(x); }
INLINE double maximum(double a, double b) { return (a > b) | (a != a) ? a : b; }
INLINE double minimum(double a, double b) { return (a < b) | (a != a) ? a : b; }
INLINE double fms(double a, double b, double c) { return fma(a, b, -c); }
INLINE double fnma(double a, double b, double c) { return fma(-a, b, c); }
INLINE double log_gamma(double x) { return lgamma(x); }
INLINE double exponential(double x) { return exp(x); }
INLINE double logarithm(double x) { return log(x); }

#ifdef __CUDA_ARCH__  // these two have about 20 bits, and take a subnormal number for zero
INLINE double rough_inverse(double x) {
  asm("rcp.approx.ftz.f64 %0, %0;" : "+d"(x));
  return x;
}
INLINE double rough_inverse_root(double x) {
  asm("rsqrt.approx.ftz.f64 %0, %0;" : "+d"(x));
  return x;
}
#endif

// CUDA's own division and root may call a function, for which each caller would save its registers.
// These refine a rough value, and a last step with the remainder rounds it.
INLINE double quotient(double a, double b) {
  const double scale = fabs(b) > 0x1p1000 ? 0x1p-40 : 1;  // so that the inverse is normal
  a *= scale, b *= scale;
  const double rough = rough_inverse(b), miss = fnma(b, rough, 1);
  const double better = fma(fma(miss, miss, miss), rough, rough);
  const double over = fma(fnma(b, better, 1), better, better), near = a * over;
  const double found = fma(fnma(b, near, a), over, near);
  return fabs(found) > 0 ? found : a * rough;
}

INLINE double inverse_root(double x) {
  const double rough = rough_inverse_root(x), miss = fnma(x * rough, rough, 1);
  return fma(fma(miss, 0.375, 0.5), rough * miss, rough);
}

INLINE double square_root(double x) {
  const double over = inverse_root(x), near = x * over;
  const double found = fma(fnma(near, near, x), over * 0.5, near);
  return found == found || !(x >= 0) ? found : x;
}

INLINE double from_bits(long long word) { return __longlong_as_double(word); }
INLINE double bitwise_and(double a, double b) {
  return from_bits(__double_as_longlong(a) & __double_as_longlong(b));
}
INLINE double bitwise_or(double a, double b) {
  return from_bits(__double_as_longlong(a) | __double_as_longlong(b));
}

// To the nearest with that many bits of fraction, or to the even one.
INLINE double with_fraction(double x, double kept) {
  if (!(kept >= 0 && kept < 52) || x != x) return x;
  const int dropped = 52 - int(kept);
  const unsigned long long word = __double_as_longlong(x), last = 1ull << dropped;
  return from_bits((word + (last / 2 - 1) + (word >> dropped & 1)) & ~(last - 1));
}

#define SLOWLY(expression) \
  [](double x, [[maybe_unused]] double y) -> double { return expression; }(a, b)

OPERATIONS(OPERATION)
COMBINERS(COMBINER)

}  // namespace engine
