// From a scheduled graph to instructions.
#pragma once

#include "code.h"

namespace engine::linker {

class Assembler {
 public:
  Code code;

  void scope(const Scope& scope, bool may_skip) {
    const Nodes& steps = scope.steps;
    for (Node* node : steps)
      if (node->kind == Kind::concatenate) write_in_place(*node);
    for (auto first = steps.begin(), last = first; first != steps.end(); first = last) {
      last = std::find_if(first + 1, steps.end(), [](Node* node) { return node->starts_step; });
      if (!has_code(*first)) continue;
      if (may_skip) code.skip_unless_stale((*first)->is_skipped());
      is_elementwise((*first)->kind) ? chain({&*first, &*first + (last - first)}) : step(*first);
    }
    if (may_skip) code.skip_unless_stale(false);
  }

 private:
  using Copies = std::vector<std::pair<Address, Node*>>;
  static constexpr Size kCache = 2560, kShortestStrip = 128, kLongestStrip = 512;  // in doubles
  static constexpr Size kLeastExported = 100;  // a shorter piece of a concatenation is copied
  static constexpr double kPasses = 4, kTaken = 0.5;  // guesses, for a loop and for a branch

  static Address address(Node* node) {
    if (node->kind == Kind::slice) {
      const auto [owner, offset] = address(node->args[0]);
      return {owner, offset + node->number(0) * width_of(node)};
    }
    if (node->kind == Kind::alias) return address(node->args[0]);
    if (node->home.owner) return node->home;
    return {node->kind == Kind::outcome ? node->control->slots[node->number(0)] : node, 0};
  }

  // For eight numbers.
  static Size cycles_of(Kind kind) {
    constexpr std::pair<Kind, Size> kDear[] = {
        {Kind::div, 9}, {Kind::sqrt, 16}, {Kind::exp, 30}, {Kind::log, 40}, {Kind::log1p, 50}};
    for (const auto& [dear, cycles] : kDear)
      if (kind == dear) return cycles;
    return 3;
  }

  // Scalars are loaded together.
  bool has_code(Node* node) {
    const Kind kind = node->kind;
    const Node* const source = kind == Kind::widen ? node->args[0] : node;
    if (source->is_scalar()) return code.add_scalar(node, source->value), false;
    return kind != Kind::slice && kind != Kind::alias && kind != Kind::outcome &&
           kind != Kind::empty;
  }

  void step(Node* node) {
    switch (node->kind) {
      case Kind::concatenate:
        return copies(Instruction::copies, left_to_copy_[node]);
      case Kind::loop:
      case Kind::branches:
        return control(*node);
      default:
        node->is_kept |= node->kind == Kind::steady, instruction(node);
    }
  }

  void instruction(Node* node) {
    const Kind kind = node->numbers && node->numbers->words ? Kind::small_constant : node->kind;
    const bool is_effect = kind == Kind::print || kind == Kind::result;
    const Size start = code.begin(Instruction(Size(kind) - Size(Kind::chain)));
    code.add(address(is_effect ? node->args[0] : node));
    for (Size k = 0; !is_effect && k < node->args.size; ++k) code.add(address(node->args[k]));
    for (const Parameter& parameter : node->parameters) code.add(parameter);
    if (node->numbers) code.add(Parameter(node->numbers));
    if (node->numbers || kind == Kind::widen) code.add(node->size);
    if (node->alias) code.add(node->alias->uses > 0);
    if (kind == Kind::sparse_product || kind == Kind::matrix_product) code.add(node->shared);
    code.end(start);
  }

  // Has chains write their pieces of a concatenation where they belong.
  void write_in_place(Node& whole) {
    Copies& left = left_to_copy_[&whole];
    Size offset = 0;
    for (Node* piece : whole.args) {
      const Address place{&whole, offset};
      const Size size = piece->size * width_of(&whole);
      const bool is_near = is_elementwise(piece->kind) && piece->scope == whole.scope;
      if (is_near && size % kLanes == 0 && !piece->home.owner) {
        piece->home = place;
      } else if (is_near && size >= kLeastExported) {
        if (piece->exports < 0) piece->exports = exports_.size(), exports_.emplace_back();
        exports_[piece->exports].push_back(place);
      } else {
        left.push_back({place, piece});
      }
      offset += size;
    }
  }

  void copies(Instruction instruction, Copies pairs) {
    const auto is_needless = [](const auto& pair) {
      return !pair.second->size || pair.second->kind == Kind::empty ||
             address(pair.second) == pair.first;
    };
    pairs.erase(std::remove_if(pairs.begin(), pairs.end(), is_needless), pairs.end());
    if (pairs.empty()) return;
    const Size start = code.begin(instruction);
    code.add(pairs.size());
    for (const auto& [to, node] : pairs)
      code.add(to), code.add(address(node)), code.add(node->size);
    code.end(start);
  }

  void control(const Node& whole) {
    const auto& [slots, given, bodies] = *whole.control;
    const auto assign = [&, &slots = slots](Instruction instruction, const Nodes& values) {
      Copies pairs;
      for (std::size_t k = 0; k < slots.size(); ++k)
        if (slots[k]->uses) pairs.push_back({{slots[k], 0}, values[k]});
      copies(instruction, std::move(pairs));
    };
    const bool is_loop = whole.kind == Kind::loop;
    if (is_loop) assign(Instruction::copies, given), update_in_place(slots, *bodies[0]);
    for (std::size_t k = 0; k < bodies.size(); ++k) {
      const Size start = code.begin(is_loop ? Instruction::loop : Instruction::branch);
      code.add(address(is_loop ? slots[0] : given[0]));
      if (!is_loop) code.add(k);
      const double outer = std::exchange(code.runs, code.runs * (is_loop ? kPasses : kTaken));
      scope(*bodies[k], false), assign(Instruction::commit, bodies[k]->values), code.end(start);
      code.runs = outer;
      if (is_loop) code.note_loop(start);
    }
  }

  // Has a slot's next value written over it, if nothing reads the old one after that.
  static void update_in_place(const Nodes& slots, const Scope& body) {
    constexpr std::int64_t kWholeStep = (std::int64_t(1) << 32) - 1;
    std::int64_t time = 0;
    for (Node* node : body.steps) {
      node->time = time = (node->starts_step ? time | kWholeStep : time) + 1;
      for (Size k = 0; k < node->args.size; ++k) {
        Node *const arg = node->args[k], *const owner =
                                             arg->kind == Kind::slice ? arg->args[0] : arg;
        const bool is_aligned = is_elementwise(node->kind) || (node->kind == Kind::put && !k);
        if (owner->scope == &body)
          owner->last_read =
              std::max(owner->last_read, is_aligned && arg == owner ? time : time | kWholeStep);
      }
    }
    for (std::size_t k = 0; k < slots.size(); ++k) {
      Node *const slot = slots[k], *const value = body.values[k];
      // Lanes that have left the loop keep a value only if it is committed under a mask.
      const bool is_free = slot->uses && !(body.is_wide && slot->has_outcome);
      const bool is_own =
          value->scope == &body && (is_elementwise(value->kind) || value->kind == Kind::put);
      if (is_free && is_own && slot->last_read <= value->time && !value->home.owner)
        value->home = {slot, 0};
    }
  }

  Span<Address> exports_of(const Node* node) const {
    if (node->exports < 0) return {};
    const std::vector<Address>& all = exports_[node->exports];
    return {all.data(), all.data() + all.size()};
  }

  // Gives a register to each value that only this chain reads. Returns how many that takes.
  Size assign_registers(Span<Node*> chain) {
    for (Node* node : chain) node->reads = 0;
    for (Node* node : chain)
      for (Node* arg : node->args) ++arg->reads;
    Size count = 0;
    free_.clear();
    for (Node* node : chain) {
      for (Node* arg : node->args)
        if (arg->reg >= 0 && !--arg->reads) free_.push_back(arg->reg);
      if (node->reads + exports_of(node).size() != node->uses) continue;
      if (free_.empty()) free_.push_back(count++);
      node->reg = free_.back();
      if (node->reads) free_.pop_back();
    }
    return count;
  }

  void chain(Span<Node*> chain) {
    const Size size = (*chain.first)->size, length = size * width_of(*chain.first);
    const Size count = assign_registers(chain);
    const Size usual =
        std::clamp(padded_to_lanes(kCache / (count + 2)), kShortestStrip, kLongestStrip);
    const Size strips = std::max<Size>(1, (length + usual / 2) / usual);
    const Size strip = length == 1 ? 1 : padded_to_lanes((length + strips - 1) / strips);
    const Size start = code.begin(strips == 1 ? Instruction::chain : Instruction::strips);
    code.add(length);
    if (strips == 1) {
      code.note_registers(count * strip);
    } else {
      Size cycles = 0;
      for (Node* node : chain) cycles += cycles_of(node->kind);
      code.add(strip), code.add(count), code.add(cycles);
    }
    const auto operand = [&](Node* node) {
      if (node->reg >= 0) return code.add(node->reg * strip * (1 + (length > 1)));
      code.add(address(node), length > 1 && node->size == size);
    };
    for (Node* node : chain) {
      Size repeated = 0;
      for (Size k = 0; k < node->args.size; ++k) repeated |= (node->args[k]->size < size) << k;
      code.add(kFirstOperation + Size(node->kind) * kVariants + (length == 1 ? kScalar : repeated));
      operand(node);
      for (Node* arg : node->args) operand(arg);
      for (const Address& place : exports_of(node))
        code.add(kCopyExactly), code.add(place, true), operand(node);
    }
    code.add(kEndOfChain), code.end(start);
  }

  std::unordered_map<Node*, Copies> left_to_copy_;
  std::vector<std::vector<Address>> exports_;
  std::vector<Size> free_;
};

}  // namespace engine::linker
