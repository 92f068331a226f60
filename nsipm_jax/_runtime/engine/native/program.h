// A program that is ready to run, and the shelf on which those are kept.
#pragma once

#include <map>
#include <mutex>
#include <optional>

#include "machine_code.h"
#include "verify.h"

namespace engine {

class Program {
 public:
  // It throws a `Refusal` unless the words are sound.
  Program(const Word* given, Size count, bool writes_machine_code) : words_(given, given + count) {
    Verifier verifier(words_);
    plans = std::move(verifier.plans), transfers_ = std::move(verifier.transfers);
    std::memcpy(&header, given, sizeof header);
    if (writes_machine_code && kHasMachineCode && header.memory < MachineCode::kMostMemory)
      code_.emplace(words(), header);
  }

  void run_shared(Machine& m) const {
    if (code_ && code_->shared) return call(code_->shared, m);
    run<double>(m, words() + header.shared, words() + header.own);
  }

  void run_own(Machine& m) const {
    if (code_ && code_->own) return call(code_->own, m);
    (header.lanes == 1 ? run<double> : run<Pack>)(m, words() + header.own, words() + header.end);
  }

  const Word* words() const { return words_.data(); }

  // The buffers of a call must be large enough for its items.
  void check(const Call& call) const {
    for (const auto& [is_result, is_for_each_item, index, count] : transfers_) {
      require(index < (is_result ? call.result_count : call.argument_count), "a buffer is missing");
      const Buffer& buffer = (is_result ? call.results : call.arguments)[index];
      require(count * (is_for_each_item && header.lanes ? call.batch : 1) <= buffer.size,
              "a buffer is too short");
    }
  }

  const Size serial = ++made_;
  Header header;
  std::vector<std::shared_ptr<const Plan>> plans;

 private:
  static void call(Function function, Machine& m) {
    function(&m, m.memory, nullptr, nullptr, 0);
    if (m.is_out_of_memory) throw std::bad_alloc();
  }

  static inline std::atomic<Size> made_{0};
  Words words_;
  std::vector<Transfer> transfers_;
  std::optional<MachineCode> code_;
};

// XLA holds only a program's key, or a copy that is never run. So all that runs has been verified.
class Shelf {
 public:
  using Key = std::uint64_t;

  std::shared_ptr<const Program> get(Key key) {
    const std::lock_guard lock(mutex_);
    const auto found = kept_.find(key);
    return found == kept_.end() ? nullptr : found->second.program;
  }

  std::shared_ptr<const Program> hold(Key key, const Word* words, Size count,
                                      bool writes_machine_code) {
    auto program = get(key);
    if (!program) program = std::make_shared<Program>(words, count, writes_machine_code);
    const std::lock_guard lock(mutex_);
    ++kept_[key].holders;
    return kept_[key].program = program;
  }

  void release(Key key) {
    const std::lock_guard lock(mutex_);
    if (--kept_[key].holders <= 0) kept_.erase(key);
  }

 private:
  struct Kept {
    std::shared_ptr<const Program> program;
    Size holders = 0;
  };

  std::mutex mutex_;
  std::map<Key, Kept> kept_;
};

}  // namespace engine
