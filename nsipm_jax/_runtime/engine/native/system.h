// All that the engine needs from the operating system, beyond the standard library.
#pragma once

#include <atomic>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>

#ifdef _WIN32
#define NOMINMAX
#define WIN32_LEAN_AND_MEAN
#define NOGDI
#include <windows.h>
#define EXPORT extern "C" __declspec(dllexport)
#else
#include <pthread.h>
#include <signal.h>
#include <sys/mman.h>
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

#ifdef __GLIBC__
#include <malloc.h>
#endif

#ifdef __APPLE__
extern "C" double lgamma_r(double, int*);  // which its header declares only on request
#endif

namespace os {

inline std::atomic<int> interrupts;  // Ctrl-C is counted here while it is watched, and passed on

// glibc keeps what was freed between the arrays that live on.
inline void give_back_free_memory() {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

// While it lasts, this thread takes subnormal numbers for zero, as XLA's do.
class NoSubnormals {
 public:
  NoSubnormals() { set(before_ | kFlush); }
  NoSubnormals(const NoSubnormals&) = delete;
  ~NoSubnormals() { set(before_); }

 private:
#if defined(__x86_64__)
  static constexpr std::uint64_t kFlush = 0x8040;
  static std::uint64_t get() { return __builtin_ia32_stmxcsr(); }
  static void set(std::uint64_t mode) { __builtin_ia32_ldmxcsr(mode); }
#elif defined(__aarch64__)
  static constexpr std::uint64_t kFlush = 1 << 24;
  static std::uint64_t get() {
    std::uint64_t mode;
    asm volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
  }
  static void set(std::uint64_t mode) { asm volatile("msr fpcr, %0" : : "r"(mode)); }
#else
  static constexpr std::uint64_t kFlush = 0;
  static std::uint64_t get() { return 0; }
  static void set(std::uint64_t) {}
#endif
  const std::uint64_t before_ = get();
};

#ifdef _WIN32

inline std::uintptr_t thread_number() { return GetCurrentThreadId(); }  // as Python has it
inline double log_gamma(double x) { return std::lgamma(x); }
inline void prefer_large_pages(void*, std::size_t) {}

// A copy that is never writable and executable at once, or null if the system refuses.
inline void* executable_copy(const void* code, std::size_t bytes) {
  void* pages = VirtualAlloc(nullptr, bytes, MEM_COMMIT | MEM_RESERVE, PAGE_READWRITE);
  if (!pages) return nullptr;
  std::memcpy(pages, code, bytes);
  if (DWORD old; VirtualProtect(pages, bytes, PAGE_EXECUTE_READ, &old)) return pages;
  return VirtualFree(pages, 0, MEM_RELEASE), nullptr;
}
inline void free_executable(void* pages, std::size_t) { VirtualFree(pages, 0, MEM_RELEASE); }

inline BOOL WINAPI count_interrupt(DWORD event) {
  return interrupts += event == CTRL_C_EVENT, FALSE;
}
inline void watch_interrupts(bool watches) { SetConsoleCtrlHandler(count_interrupt, watches); }

#else

inline std::uintptr_t thread_number() { return (std::uintptr_t)pthread_self(); }

inline double log_gamma(double x) {
  int sign;  // std::lgamma would write it to a variable that all threads share
  return lgamma_r(x, &sign);
}

// Small pages would take longer to map than a large problem takes to solve.
inline void prefer_large_pages([[maybe_unused]] void* start, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::size_t kLarge = 2 << 20;
  const std::size_t skipped = -reinterpret_cast<std::uintptr_t>(start) % kLarge;
  if (bytes > 2 * kLarge)
    madvise(static_cast<char*>(start) + skipped, bytes - skipped, MADV_HUGEPAGE);
#endif
}

inline void* executable_copy(const void* code, std::size_t bytes) {
  void* pages = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (pages == MAP_FAILED) return nullptr;
  std::memcpy(pages, code, bytes);
  if (mprotect(pages, bytes, PROT_READ | PROT_EXEC) == 0) return pages;
  return munmap(pages, bytes), nullptr;
}
inline void free_executable(void* pages, std::size_t bytes) { munmap(pages, bytes); }

inline std::atomic<void (*)(int)> usual_handler;
inline void count_interrupt(int signal) { ++interrupts, usual_handler.load()(signal); }

inline void watch_interrupts(bool watches) {
  struct sigaction action;
  sigaction(SIGINT, nullptr, &action);
  const auto now = action.sa_handler;
  if (action.sa_flags & SA_SIGINFO || now == SIG_DFL || now == SIG_IGN) return;
  if ((now == count_interrupt) == watches) return;
  if (watches) usual_handler = now;
  action.sa_handler = watches ? count_interrupt : usual_handler.load();
  sigaction(SIGINT, &action, nullptr);
}

#endif

}  // namespace os
