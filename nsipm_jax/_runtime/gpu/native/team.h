// A team of threads runs one item. The source that includes this says how many threads it has.
// A team is a warp, or else a whole block.
//
// Lengths are known when it is compiled. Every instruction ends by waiting for the team, and every
// sum has a fixed order, so that an item's result depends on nothing but its data.
#pragma once

#define INLINE __forceinline__
// For the functions of the source, whose caller keeps few registers.
#define CALLED _Pragma("nv_abi preserve_n_data(8) preserve_n_control(2)") static __noinline__
#define UNROLLED _Pragma("unroll")
#define PARTLY_UNROLLED _Pragma("unroll 4")
#define ROLLED _Pragma("unroll 1")

namespace engine {

using Word = unsigned;

constexpr int kWarp = 32;
constexpr unsigned kWholeWarp = ~0u;
// NVRTC has no constant expression for these.
#define kInfinity __longlong_as_double(0x7ff0000000000000)
#define kNan __longlong_as_double(0x7ff8000000000000)

constexpr int lesser(int a, int b) { return a < b ? a : b; }
constexpr int greater(int a, int b) { return a < b ? b : a; }
constexpr int pieces(int n, int length) { return (n + length - 1) / length; }
constexpr int power_within(int n) { return n < 2 ? 1 : 2 * power_within(n / 2); }

INLINE int thread() { return threadIdx.x % kThreads; }  // which tells the compiler its range
INLINE void wait() { kThreads == kWarp ? __syncwarp() : __syncthreads(); }
INLINE bool any(bool own) {
  return kThreads == kWarp ? __any_sync(kWholeWarp, own) : __syncthreads_or(own);
}

// The compiler would otherwise work out every address ahead of the loops, and spill them all.
template <class T>
INLINE T* anew(T* address) {
#ifdef __CUDA_ARCH__
  asm volatile("" : "+l"(address));
  __builtin_assume(__isGlobal(address));
#endif
  return address;
}

// A number that all threads read before any may write to it again.
INLINE double agreed(const double* at) {
  const double x = *at;
  return wait(), x;
}

template <class T, int n>
struct Several {
  T at[n];
};

// put(i, get(i)) for each i below n. A thread asks for several before it waits for the first.
template <int n, int most = 4, class Get, class Put>
INLINE void each(const Get& get, const Put& put) {
  int own = thread();
  constexpr int kRounds = greater(pieces(n, kThreads), 1),
                kAtOnce = pieces(kRounds, pieces(kRounds, most));
  if (n < kThreads && own >= n) return;
  ROLLED do {
    decltype(get(0)) found[kAtOnce];
    UNROLLED for (int k = 0; k < kAtOnce; ++k) {
      if (!k || own + k * kThreads < n) found[k] = get(own + k * kThreads);
    }
    UNROLLED for (int k = 0; k < kAtOnce; ++k) {
      if (!k || own + k * kThreads < n) put(own + k * kThreads, found[k]);
    }
  }
  while (kAtOnce < kRounds && (own += kAtOnce * kThreads) < n);
}

template <class F>
INLINE void each(int n, const F& f) {
  ROLLED for (int i = thread(); i < n; i += kThreads) f(i);
}

template <int n, class Get>
INLINE void write(double* to, const Get& get) {
  each<n>(get, [=](int i, double x) { to[i] = x; }), wait();
}

// The total of what each thread of a group has. All threads of the warp must ask.
template <class C, int group>
INLINE double merged(double x) {
  UNROLLED for (int gap = group / 2; gap; gap /= 2) {
    x = C::merge(x, __shfl_xor_sync(kWholeWarp, x, gap));
  }
  return x;
}

// to[k] = what take(total, k, i) makes of n terms. A group of threads shares each k.
template <class C, int count, int n, int least = 1, class Take>
INLINE void totals(double* to, const Take& take) {
  constexpr int kWanted = lesser(greater(kThreads / count, least), pieces(n, 2));
  constexpr int kGroup = power_within(lesser(kWanted, kWarp));
  ROLLED for (int first = 0; first < count; first += kThreads / kGroup) {
    const int k = first + thread() / kGroup, own = thread() % kGroup;
    double total = C::first();
    if (k < count) {
      PARTLY_UNROLLED for (int i = 0; i < n / kGroup; ++i) total = take(total, k, i * kGroup + own);
      if (own < n % kGroup) total = take(total, k, n / kGroup * kGroup + own);
    }
    total = merged<C, kGroup>(total);
    if (k < count && !own) to[k] = total;
  }
  wait();
}

}  // namespace engine
