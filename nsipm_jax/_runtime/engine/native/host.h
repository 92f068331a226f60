// What the engine borrows from the process: LAPACK, Python's output, and Ctrl-C.
#pragma once

#include <atomic>
#include <mutex>

#include "system.h"

namespace engine {

// library.py fills this in, field by field.
struct Host {
  using Flag = const char*;
  using Int = const int*;
  using Real = double*;
  using Given = const double*;

  void (*dgemm)(Flag, Flag, Int, Int, Int, Given, Given, Int, Given, Int, Given, Real, Int);
  void (*dtrsm)(Flag, Flag, Flag, Flag, Int, Int, Given, Given, Int, Real, Int);
  void (*dgetrf)(Int, Int, Real, Int, int*, int*);
  void (*dpotrf)(Flag, Int, Real, Int, int*);
  void (*dsyevd)(Flag, Flag, Int, Real, Int, Real, Real, Int, int*, Int, int*);
  void (*zheevd)(Flag, Flag, Int, Real, Int, Real, Real, Int, Real, Int, int*, Int, int*);
  void (*dgesdd)(Flag, Int, Int, Real, Int, Real, Real, Int, Real, Int, Real, Int, int*, int*);
  void (*dgeqrf)(Int, Int, Real, Int, Real, Real, Int, int*);
  void (*dorgqr)(Int, Int, Int, Real, Int, Real, Real, Int, int*);
  int (*get_blas_threads)();  // these two are null for an unknown BLAS
  void (*set_blas_threads)(int);
  int (*print)(const char* format, const double* values, int count);  // whether interrupted
  void* (*interrupt_handler)();  // Python's present one, and its default
  void* default_handler;
  void* (*python_thread)();  // null on a thread that is not Python's
  std::uintptr_t main_thread;
  std::intptr_t threads;
};

inline Host host;

// While any call runs, Ctrl-C is counted on its way to Python, and BLAS has one thread:
// its own would ignore the user's cap, and their number would change the rounding.
class Visit {
 public:
  Visit() {
    const std::lock_guard lock(mutex_);
    seen_ = os::interrupts.load();
    if (visitors_++) return;
    blas_threads_ = host.get_blas_threads ? host.get_blas_threads() : 1;
    if (blas_threads_ > 1) host.set_blas_threads(1);
    os::watch_interrupts(true);
  }

  ~Visit() {
    const std::lock_guard lock(mutex_);
    if (--visitors_) return;
    if (blas_threads_ > 1) host.set_blas_threads(blas_threads_);
    os::watch_interrupts(false);
  }

  // As with any Python code, Ctrl-C spares other threads than the main one, and a program
  // that handles the signal itself.
  bool is_interrupted() {
    if (const int now = os::interrupts.load(std::memory_order_relaxed);
        now != seen_.load(std::memory_order_relaxed) && seen_.exchange(now) != now)
      if (!is_spared_ && host.interrupt_handler() == host.default_handler) stopped_ = true;
    return stopped_.load(std::memory_order_relaxed);
  }

 private:
  static inline std::mutex mutex_;
  static inline int visitors_, blas_threads_;
  const bool is_spared_ = host.python_thread() && os::thread_number() != host.main_thread;
  std::atomic<int> seen_;
  std::atomic<bool> stopped_{false};
};

}  // namespace engine
