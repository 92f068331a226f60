// A run of simple steps of a chain as one loop of machine code, whose values stay in the
// processor's registers. The results are those of the steps' own kernels, bit for bit.
#pragma once

#include <map>

#include "elementwise.h"
#include "x86.h"

namespace engine {

// Writes d = operation(a, b, c, e), where d is none of the others. False if it has no such code.
inline bool write_operation(x86::Code& code, Operation operation, int d, const int* operands) {
  using namespace x86;
  const int a = operands[0], b = operands[1], c = operands[2], e = operands[3];
  const auto is = [&](Predicate test, int left, Place right) {
    code.compare(test, left, right), code.choose(d, kOnes, kZero);
  };
  const auto extreme = [&](Opcode opcode) {
    code.emit(opcode, d, a, b), code.compare(kUnordered, a, a), code.choose(d, a, d);
  };
  const auto size = [&] { code.load(d, kSigns), code.emit(kAndNot, d, d, a); };
  switch (operation) {
#define CODE(name, ...) \
  case Operation::name: \
    return __VA_ARGS__, true;
    CODE(copy, code.load(d, a))
    CODE(neg, code.emit(kXor, d, a, kSigns))
    CODE(abs, size())
    CODE(is_finite, size(), is(kLess, d, kInfinities))
    CODE(sqrt, code.emit(kSqrt, d, 0, a))
    CODE(add, code.emit(kAdd, d, a, b))
    CODE(sub, code.emit(kSub, d, a, b))
    CODE(mul, code.emit(kMul, d, a, b))
    CODE(div, code.emit(kDiv, d, a, b))
    CODE(max, extreme(kMax))
    CODE(min, extreme(kMin))
    CODE(eq, is(kEqual, a, b))
    CODE(ne, is(kUnequal, a, b))
    CODE(lt, is(kLess, a, b))
    CODE(le, is(kAtMost, a, b))
    CODE(both, code.emit(kAnd, d, a, b))
    CODE(either, code.emit(kOr, d, a, b))
    CODE(select, code.compare(kEqual, a, kZero), code.choose(d, c, b))
    CODE(mul_add, code.load(d, c), code.emit(kProductPlus, d, a, b))
    CODE(mul_sub, code.load(d, c), code.emit(kProductMinus, d, a, b))
    CODE(mul_subtracted, code.load(d, c), code.emit(kMinusProduct, d, a, b))
    CODE(mul_mul, code.emit(kMul, d, a, b), code.emit(kMul, d, d, c))
    CODE(add_mul, code.emit(kAdd, d, a, b), code.emit(kMul, d, d, c))
    CODE(sub_mul, code.emit(kSub, d, a, b), code.emit(kMul, d, d, c))
    CODE(products_add, code.emit(kMul, d, c, e), code.emit(kProductPlus, d, a, b))
    CODE(products_sub, code.emit(kMul, d, c, e), code.emit(kProductMinus, d, a, b))
    default:
      return false;
  }
}

// A chain in which each value has a number, since its places are used again.
class Fusion {
 public:
  struct Run {
    Word *first, *last;
    std::size_t loop;  // its offset in the machine code
  };

  explicit Fusion(Word* words) {
    std::map<std::pair<x86::Base, Size>, Size> numbers;
    const auto number = [&](x86::Place place, bool is_new) {
      const auto [found, was_added] = numbers.try_emplace({place.base, place.at});
      if (is_new || was_added) found->second = values_.size(), values_.push_back({place, {}});
      return found->second;
    };
    const auto moving = [](Word word) {
      return x86::Place(word & 1 ? x86::kArrays : x86::kFile, word >> 1);
    };
    for (; *words != kEndOfChain; words += 2 + steps_.back().arity) {
      const bool is_exact_copy = *words == kCopyExactly;
      const Size kind = is_exact_copy ? 0 : *words - kFirstOperation, repeated = kind % kVariants;
      if (repeated == kScalar) break;
      Step step{words, Operation(kind / kVariants), kArities[kind / kVariants]};
      for (Size k = 0; k < step.arity; ++k) {
        const Word word = words[2 + k];
        step.operands[k] =
            number(repeated >> k & 1 ? x86::Place(x86::kMemory, word) : moving(word), false);
        values_[step.operands[k]].reads.push_back(steps_.size());
      }
      x86::Code trial;
      const int unused[4] = {};
      step.result = number(moving(words[1]), true);
      step.is_simple = !is_exact_copy && write_operation(trial, step.operation, 0, unused);
      steps_.push_back(step);
    }
    steps_.push_back({words, {}, 0});
  }

  // Writes a loop for each run, and notes which words it stands for.
  void write(x86::Code& code, std::vector<Run>& runs) {
    for (Size first = 0, last = 0; first < Size(steps_.size()); first = ++last) {
      while (steps_[last].is_simple) ++last;
      if (steps_[last].words - steps_[first].words < kFusedWords) continue;
      runs.push_back({steps_[first].words, steps_[last].words, code.bytes.size()});
      write_loop(code, first, last);
    }
  }

 private:
  static constexpr Size kNobody = -1, kFusedWords = 4;

  struct Step {
    Word* words;
    Operation operation;
    Size arity, operands[4] = {}, result = 0;
    bool is_simple = false;
  };

  struct Value {
    x86::Place home;
    std::vector<Size> reads;  // the steps that make them, in order
    bool is_home = true;
  };

  // The first step from `now` on that reads it, or one past all.
  Size next_read(Size value, Size now) const {
    const std::vector<Size>& reads = values_[value].reads;
    const auto found = std::lower_bound(reads.begin(), reads.end(), now);
    return found == reads.end() ? steps_.size() : *found;
  }

  void write_loop(x86::Code& code, Size first, Size last) {
    std::vector<Size> held(x86::kRegisters, kNobody);
    const auto send_home = [&](int r) {
      Value& value = values_[held[r]];
      if (!std::exchange(value.is_home, true)) code.store(value.home, r);
    };
    // Belady's rule: the register whose value is read last is given up.
    const auto free_register = [&](Size now) {
      const auto wait = [&](Size v) { return v == kNobody ? steps_.size() : next_read(v, now); };
      const int r = std::max_element(held.begin() + x86::kFirstFree, held.end(),
                                     [&](Size a, Size b) { return wait(a) < wait(b); }) -
                    held.begin();
      if (wait(held[r]) < steps_.size()) send_home(r);
      return r;
    };
    code.begin_loop();
    for (Size now = first; now < last; ++now) {
      const Step& step = steps_[now];
      int operands[4] = {};
      for (Size k = 0; k < step.arity; ++k) {
        int& r = operands[k] = std::find(held.begin(), held.end(), step.operands[k]) - held.begin();
        if (r < x86::kRegisters) continue;
        held[r = free_register(now)] = step.operands[k];
        code.load(r, values_[held[r]].home);
      }
      const int r = free_register(now);
      write_operation(code, step.operation, r, operands);
      Value& result = values_[held[r] = step.result];
      result.is_home = false;
      if (result.home.base == x86::kArrays || next_read(step.result, last) < Size(steps_.size()))
        send_home(r);
    }
    code.end_loop();
  }

  std::vector<Step> steps_;  // the last one ends the chain
  std::vector<Value> values_;
};

}  // namespace engine
