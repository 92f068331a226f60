// Sharing tasks between the caller and a pool of threads. The caller works too, and waits only for
// tasks that have begun, so a busy pool cannot make it hang.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
#include <utility>

#include "host.h"
#include "vectors.h"

namespace engine {

using Clock = std::chrono::steady_clock;

// Its threads start when they are first needed, and last as long as the process.
class Pool {
 public:
  // Returns whether there is a thread to run it.
  bool offer(std::function<void()> job) try {
    const std::lock_guard lock(mutex_);
    if (Size(jobs_.size()) >= idle_ && threads_ < host.threads - 1)
      std::thread(&Pool::serve, this).detach(), ++threads_;
    jobs_.push_back(std::move(job)), has_jobs_.notify_one();
    return true;
  } catch (const std::system_error&) {
    return false;
  }

 private:
  void serve() {
    const os::NoSubnormals mode;
    for (std::unique_lock lock(mutex_);; lock.lock()) {
      ++idle_, has_jobs_.wait(lock, [this] { return !jobs_.empty(); }), --idle_;
      const auto job = std::move(jobs_.front());
      jobs_.pop_front(), lock.unlock(), job();
    }
  }

  std::mutex mutex_;
  std::condition_variable has_jobs_;
  std::deque<std::function<void()>> jobs_;
  Size threads_ = 0, idle_ = 0;
};

inline auto& pool = *new Pool;

class Team {
 public:
  explicit Team(Size threads) : helpers_(threads - 1) {}
  Team(const Team&) = delete;
  ~Team() {
    if (board_) board_->closed = true;
  }

  Size threads() const { return helpers_ + 1; }

  // task(0) to task(count - 1), in any order. No result may depend on who runs which. Brief
  // work goes only to helpers that are awake.
  template <class F>
  void share(Size count, const F& task, bool is_brief = false) {
    const bool has_help = is_brief ? board_ && board_->present : helpers_ > 0;
    if (count < 2 || !has_help || Clock::now() < alone_until_) {
      for (Size k = 0; k < count; ++k) task(k);
      return;
    }
    if (!board_) board_ = std::make_shared<Board>();
    board_->task = std::cref(task), board_->count = count, board_->done = 0;
    board_->left = count << kHalf;
    recruit(std::min(helpers_, count - 1));
    const auto began = Clock::now();
    Size own = 0;
    while (board_->take(false)) ++own;
    const auto since = Clock::now();
    for (; board_->done < count; pause())
      if (Clock::now() - since > kPatience) std::this_thread::sleep_for(kPatience / 8);
    // On a busy machine, waiting for a helper can cost more than its work saves.
    if (own) saved_ += (since - began) * (count - own) / own - (Clock::now() - since);
    if (saved_ < -kPatience) alone_until_ = Clock::now() - 30 * std::exchange(saved_, {});
    if (board_->failed) throw std::bad_alloc();
  }

 private:
  static constexpr std::chrono::microseconds kPatience{300};
  static constexpr int kHalf = 32;

  struct Board {
    std::function<void(Size)> task;
    Size count = 0;
    // The end and the start of the tasks that are left. The caller takes from the start and
    // helpers from the end, so that each meets the data that is in its own cache.
    alignas(64) std::atomic<Size> left{0};
    alignas(64) std::atomic<Size> done{0};
    std::atomic<Size> present{0};
    std::atomic<bool> closed{false}, failed{false};

    bool take(bool from_end) {
      for (Size range = left; Word(range) < range >> kHalf;) {
        if (!left.compare_exchange_weak(range, from_end ? range - (Size(1) << kHalf) : range + 1))
          continue;
        try {
          task(from_end ? (range >> kHalf) - 1 : Word(range));
        } catch (const std::bad_alloc&) {
          failed = true;
        }
        ++done;
        return true;
      }
      return false;
    }
  };

  static void pause() {
#ifdef __x86_64__
    __builtin_ia32_pause();
#else
    std::this_thread::yield();
#endif
  }

  // A helper lingers a little, since waking one takes longer than most tasks.
  static void help(Board& board) {
    for (auto since = Clock::now(); !board.closed && Clock::now() - since < kPatience; pause())
      while (board.take(true)) since = Clock::now();
    --board.present;
  }

  void recruit(Size wanted) {
    for (Size missing = wanted - board_->present; missing > 0 && helpers_; --missing) {
      ++board_->present;
      if (!pool.offer([board = board_] { help(*board); })) helpers_ = 0;
    }
  }

  Size helpers_;
  Clock::duration saved_{};
  Clock::time_point alone_until_{};
  std::shared_ptr<Board> board_;
};

}  // namespace engine
