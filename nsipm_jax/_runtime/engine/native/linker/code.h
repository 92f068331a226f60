// A program's words, before its arrays and its tables have their places.
#pragma once

#include <cstdlib>

#include "heat.h"
#include "nodes.h"
#include "places.h"

namespace engine::linker {

inline Size width_of(const Node* node) {
  return node->scope->is_wide || node->kind == Kind::widen ? kLanes : 1;
}

class Code {
 public:
  double runs = 1;  // about how often the next instructions run

  // The first instruction loads the scalars, which are known only later.
  Code() { end(begin(Instruction::constant), 3); }

  Size size() const { return words_.size(); }

  Size begin(Instruction instruction) {
    return now_ = size(), add(Size(instruction)), add(0), now_;
  }
  void end(Size start, Size blanks = 0) {
    words_.resize(size() + blanks), words_[start + 1] = size() - start;
  }

  void add(Size number) {
    require(number >= -(Size(1) << 31) && number < Size(1) << 32, kTooLarge);
    words_.push_back(number);
  }
  void add(const Parameter& parameter) {
    if (parameter.table) tables_.push_back({size(), parameter.table});
    add(parameter.number);
  }
  // In a chain an address is doubled, and marked as an array.
  void add(Address address, bool in_chain = false) {
    Node* const owner = address.owner;
    if (!owner->born) owner->born = now_, owner->block = block_, arrays_.push_back(owner);
    owner->is_kept |= owner->block != block_, owner->heat += runs;
    owner->dies = now_, addresses_.push_back({owner, Word(size()), in_chain}), add(address.offset);
  }

  // Says whether the next instructions are to be.
  void skip_unless_stale(bool skips) {
    if (skips && !block_) block_ = begin(Instruction::if_stale);
    if (!skips && block_) end(std::exchange(block_, 0));
  }

  void add_scalar(Node* node, double value) {
    scalars_[width_of(node) == 1].push_back({node, value});
  }
  void note_loop(Size start) { loops_.push_back({start, size()}); }
  void note_registers(Size doubles) { registers_ = std::max(registers_, doubles); }

  // From `malloc`. The code for each item starts at `own`.
  Span<Word> finished(Library& library, Size own, Size lanes, bool is_for_gpu) {
    const Size base = padded_to_lanes(registers_), start = sizeof(Header) / sizeof(Word);
    Reals values;
    for (const auto& some : scalars_)
      for (const auto& [node, value] : some) {
        node->place = base + values.size(), node->dies = kForever;
        values.insert(values.end(), width_of(node), value);
      }
    Words bits(2 * values.size() + 2);
    std::copy_n(reinterpret_cast<const char*>(values.data()), values.size() * sizeof(double),
                reinterpret_cast<char*>(bits.data()));
    tables_.push_back({start + 3, library.of(std::move(bits))});
    words_[start + 2] = base, words_[start + 4] = values.size();

    const Size first = base + padded_to_lanes(values.size());
    keep_through_loops();
    const Parts parts =
        is_for_gpu ? placed_by_heat(arrays_, first, own) : Parts{0, allocate(first)};
    require(parts.end < Size(1) << 31, kTooLarge);
    for (const auto& [owner, at, in_chain] : addresses_)
      words_[at] = (words_[at] + owner->place) << in_chain | in_chain;
    const Header header{kVersion,  Word(parts.end), Word(lanes),      Word(start),
                        Word(own), Word(size()),    Word(parts.apart)};
    std::memcpy(words_.data(), &header, sizeof header);
    return with_tables();
  }

 private:
  static constexpr char kTooLarge[] = "the problem needs more than the engine's 16 GiB";

  struct Use {
    Node* owner;
    Word at;
    bool in_chain;
  };

  // What a loop reads from outside must outlive it.
  void keep_through_loops() {
    std::sort(loops_.begin(), loops_.end());
    for (Node* node : arrays_) {
      auto loop =
          std::lower_bound(loops_.begin(), loops_.end(), std::pair<Size, Size>(node->born + 1, 0));
      while (loop != loops_.end() && loop->second <= node->dies) ++loop;
      if (loop != loops_.end() && loop->first <= node->dies) node->dies = loop->second - 1;
    }
  }

  // Memory is used again once an array is dead.
  Size allocate(Size base) {
    std::vector<std::pair<Word, Word>> deaths;
    for (Word k = 0; k < arrays_.size(); ++k)
      if (arrays_[k]->dies != kForever && !arrays_[k]->is_kept)
        deaths.push_back({arrays_[k]->dies, k});
    std::sort(deaths.begin(), deaths.end());
    const auto room = [](const Node* node) {
      const Size size = node->size * width_of(node);
      return size <= 1 ? 1 : padded_to_lanes(size);
    };
    Places places(base);
    for (Node* node : arrays_)
      if (node->dies != kForever && node->is_kept)
        node->place = places.take(room(node)), node->dies = kForever;
    auto death = deaths.begin();
    for (Node* node : arrays_) {
      if (node->dies == kForever) continue;
      for (; death->first < node->born; ++death)
        places.give_back(arrays_[death->second]->place, room(arrays_[death->second]));
      node->place = places.take(room(node));
    }
    return places.end;
  }

  Span<Word> with_tables() {
    std::vector<const Numbers*> distinct;
    Size total = size();
    for (const auto& [at, table] : tables_) {
      if (!table->offset) {
        table->offset = total, total += table->bytes().size() / sizeof(Word);
        distinct.push_back(table), require(total < Size(1) << 32, kTooLarge);
      }
      words_[at] = table->offset;
    }
    Word* const program = static_cast<Word*>(std::malloc(total * sizeof(Word)));
    if (!program) throw std::bad_alloc();
    std::copy(words_.begin(), words_.end(), program);
    for (const Numbers* table : distinct)
      std::memcpy(program + table->offset, table->bytes().data(), table->bytes().size());
    return {program, program + total};
  }

  Words words_ = Words(sizeof(Header) / sizeof(Word));
  Size now_ = 0;        // the start of the latest instruction
  Size block_ = 0;      // the start of the open `if_stale`
  Size registers_ = 0;  // doubles at the start of memory, for chains of one strip
  Nodes arrays_;        // in the order of their first use
  std::vector<Use> addresses_;
  std::vector<std::pair<Size, Numbers*>> tables_;
  std::vector<std::pair<Size, Size>> loops_;
  std::vector<std::pair<Node*, double>> scalars_[2];  // the wide, and the others
};

}  // namespace engine::linker
