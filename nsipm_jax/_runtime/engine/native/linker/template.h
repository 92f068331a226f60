// A traced function whose lengths are formulas, as template.py writes it.
//
// A step is its kind, its region, its size, the numbers of its arguments and of its parameters, and
// then those. An argument is an earlier step. Sizes and parameters are lengths.
#pragma once

#include <string>

#include "nodes.h"

namespace engine::linker {

// A constant's and a symbol's first operand is its number. Those of the others are earlier lengths.
struct Formula {
  enum Form : std::int64_t { kConstant, kSymbol, kAdd, kMul, kFloorDiv, kMod, kMax, kMin } form;
  std::int64_t a, b;
};

struct Step {
  Word kind, region, size, arity, count;

  Span<Word> args() const { return {&count + 1, &count + 1 + arity}; }
  Span<Word> parameters() const { return {args().last, args().last + count}; }
  Word arg(Size k) const { return require(k < arity, "a step lacks an argument"), args().first[k]; }
};

class Template {
 public:
  // The kinds are named, so that a template does not depend on the engine's version.
  Template(const char* names, Span<Formula> formulas, Span<Word> code)
      : formulas_(formulas.begin(), formulas.end()), code_(code.begin(), code.end()) {
    const Words kinds = numbered(names);
    for (std::size_t k = 0; k < formulas_.size(); ++k) {
      const auto [form, a, b] = formulas_[k];
      require(form <= Formula::kSymbol || (std::uint64_t(a) < k && std::uint64_t(b) < k),
              "a length is unknown");
    }
    constexpr Size kHead = sizeof(Step) / sizeof(Word);
    for (Size at = 0; at < code.size(); at = step(steps() - 1).parameters().last - code_.data()) {
      require(at + kHead <= code.size(), "a step is cut off");
      starts_.push_back(at);
      const Step& last = step(steps() - 1);
      require(at + kHead + last.arity + last.count <= code.size(), "a step is cut off");
      require(last.kind < kinds.size() && last.region <= code.size(), "a step is unknown");
      code_[at] = kinds[last.kind], regions = std::max<Size>(regions, last.region + 1);
      for (Word arg : last.args()) require(arg + Size(1) < steps(), "a step is unknown");
      for (Word length : last.parameters())
        require(length < formulas_.size(), "a length is unknown");
      require(last.size < formulas_.size(), "a length is unknown");
      sizes_.push_back(last.size);
    }
    require(steps(), "its template is empty");
  }

  Size regions = 0;
  Size steps() const { return starts_.size(); }
  const Step& step(Word k) const { return reinterpret_cast<const Step&>(code_[starts_[k]]); }
  Word size_of(Word k) const { return sizes_[k]; }  // which spares a look at the step

  std::vector<Size> lengths(Span<std::int64_t> symbols) const {
    std::vector<Size> all;
    all.reserve(formulas_.size());
    for (const auto [form, a, b] : formulas_) {
      if (form == Formula::kSymbol) require(a >= 0 && a < symbols.size(), "a length is missing");
      all.push_back(form == Formula::kConstant ? a
                    : form == Formula::kSymbol ? symbols.first[a]
                                               : evaluated(form, all[a], all[b]));
    }
    return all;
  }

 private:
  static Words numbered(std::string_view names) {
    const std::string_view all = kKinds;
    Words kinds;
    for (std::size_t end; (end = names.find(' ')) != names.npos; names.remove_prefix(end + 1)) {
      const std::size_t at = all.find(" " + std::string(names.substr(0, end + 1)));
      require(at != all.npos, "an operation is unknown");
      kinds.push_back(std::count(all.begin(), all.begin() + at, ' '));
    }
    return kinds;
  }

  // What is far too long stays so. Only a step that is needed is refused for it.
  static Size evaluated(Formula::Form form, double a, double b) {
    const double quotient = b ? std::floor(a / b) : 0;
    const double results[] = {a + b,          a * b,         quotient, a - b * quotient,
                              std::max(a, b), std::min(a, b)};
    require(form >= Formula::kAdd && form <= Formula::kMin, "a length is unknown");
    return std::clamp(results[form - Formula::kAdd], -0x1p52, 0x1p52);
  }

  std::vector<Formula> formulas_;
  Words code_, starts_, sizes_;
};

}  // namespace engine::linker
