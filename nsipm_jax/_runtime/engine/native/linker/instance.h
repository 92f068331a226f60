// From a template and one structure's lengths and tables to a graph.
//
// A step is made only when a result needs it. So what has no entries costs nothing, and neither
// does the side of a choice that the structure decides against.
#pragma once

#include "../graph.h"
#include "template.h"
#include "unrolling.h"

namespace engine::linker {

struct Array {
  enum Type : std::int64_t { kWords, kReals };

  const void* data;
  Type type;
  std::int64_t size;
};

// What is given for a template's symbols, tables, arguments and results, in its order.
struct Binding {
  Span<std::int64_t> symbols;
  Span<Array> tables;
  Span<std::int64_t> arguments, results;  // their buffers; negative for zeros, or if not wanted
  Span<std::int64_t> is_batched;          // for each buffer of an argument
};

class Instance : Unrolling {
 public:
  Scope* own;  // of each item, or the outermost scope if there is no batch

  // The last two steps are the bodies of what all items share, and of each item.
  Instance(Graph& graph, const Template& given, const Binding& binding)
      : Unrolling(graph),
        template_(given),
        binding_(binding),
        lengths_(given.lengths(binding.symbols)),
        nodes_(given.steps()),
        scopes_(given.regions) {
    const auto flags = binding.is_batched;
    graph.has_batch = std::count(flags.begin(), flags.end(), 1);
    graph.may_have_lanes &= graph.has_batch;
    own = graph.has_batch ? graph.scope_in(graph.outermost, false) : graph.outermost;
    require(given.steps() >= 2, "its template is empty");
    open(given.steps() - 2, graph.outermost), open(given.steps() - 1, own);
  }

 private:
  static constexpr Word kNone = ~Word(0);

  template <class T>
  static const T& at(Span<T> all, Size k) {
    return require(k >= 0 && k < all.size(), "an input is missing"), all.first[k];
  }

  Size size_of(Word k) const { return std::max<Size>(lengths_[template_.size_of(k)], 0); }
  Size number(const Step& step, Size k) const { return lengths_[at(step.parameters(), k)]; }
  Value made(Word k) const { return {nodes_[k], size_of(k)}; }

  // What has no entries always is.
  bool is_made(Word k) { return nodes_[k] || (!size_of(k) && (nodes_[k] = graph_.nothing)); }

  // A body's arguments are its effects, and then its values.
  Span<Word> effects_of(Word body) const {
    const Step& step = template_.step(body);
    const Size count = number(step, 0);
    require(Kind(step.kind) == Kind::body && count >= 0 && count <= step.arity,
            "a body is unsound");
    return {step.args().first, step.args().first + count};
  }
  Span<Word> values_of(Word body) const {
    return {effects_of(body).last, template_.step(body).args().last};
  }

  void open(Word body, Scope* scope) {
    scopes_[template_.step(body).region] = scope;
    for (Word effect : effects_of(body)) value(effect);
  }

  // Without recursion, which a long chain of steps would take too deep.
  Value value(Word wanted) {
    const std::size_t floor = pending_.size();
    for (pending_.push_back(wanted); pending_.size() > floor;) {
      const Word k = pending_.back();
      if (is_made(k)) {
        pending_.pop_back();
      } else if (const Word missing = first_missing(template_.step(k)); missing != kNone) {
        pending_.push_back(missing);
      } else {
        enter(k);
        Node* const node = value_of(build(k)).node;
        require(node->size == 1 || node->size == size_of(k) || !node->size, "two lengths disagree");
        nodes_[k] = node, pending_.pop_back();
      }
    }
    return made(wanted);
  }

  void enter(Word k) {
    Scope* const scope = scopes_[template_.step(k).region];
    require(scope, "a value is used outside its scope"), graph_.enter(scope, k);
  }

  // The argument that decides alone what a step gives, if one that has been made does.
  Word deciding(const Step& step) const {
    const Kind kind = Kind(step.kind);
    if (kind == Kind::select) {
      const Node* which = nodes_[step.arg(0)];
      return which && which->is_scalar() ? step.arg(which->is(0) ? 2 : 1) : kNone;
    }
    if (kind == Kind::mul || kind == Kind::both || kind == Kind::either)
      for (Word arg : step.args())
        if (nodes_[arg] && absorbs(kind, nodes_[arg])) return arg;
    return kNone;
  }

  Word first_missing(const Step& step) {
    if (const Word arg = deciding(step); arg != kNone) return nodes_[arg] ? kNone : arg;
    switch (Kind(step.kind)) {
      case Kind::loop:
      case Kind::result:
        return kNone;  // these ask for what they need
      case Kind::branches:
      case Kind::print:
      case Kind::select:
        if (!nodes_[step.arg(0)]) return step.arg(0);
        if (Kind(step.kind) != Kind::select) return kNone;
        [[fallthrough]];
      default:
        // The earliest, since what a structure decides comes early.
        Word missing = kNone;
        for (Word arg : step.args())
          if (!is_made(arg)) missing = std::min(missing, arg);
        return missing;
    }
  }

  Node* build(Word k) {
    const Step& step = template_.step(k);
    const Kind kind = Kind(step.kind);
    const Size size = size_of(k);
    const auto arg = [&](Size j) { return made(step.arg(j)); };
    const auto n = [&](Size j) { return number(step, j); };
    if (const Word only = deciding(step); only != kNone) return nodes_[only];
    if (is_elementwise(kind)) {
      require(step.arity == kArities[Size(kind)] && step.arity <= 3, "a step lacks an argument");
      Node* args[3] = {};
      for (Size j = 0; j < step.arity; ++j) {
        args[j] = arg(j).node;
        require(args[j]->size == 1 || args[j]->size == size, "two lengths disagree");
      }
      return elementwise(kind, args[0], args[1], args[2]);
    }
    switch (kind) {
      case Kind::scalar: {
        double number;
        const Size bits = n(0);
        return std::memcpy(&number, &bits, sizeof number), graph_.scalar(number);
      }
      case Kind::length:
        return graph_.scalar(n(0));
      case Kind::table:
        require(!at(binding_.tables, n(0)).size || at(binding_.tables, n(0)).size == size,
                "a table has another length");
        [[fallthrough]];
      case Kind::literal:
        return part_of(at(binding_.tables, n(0)), kind == Kind::literal ? n(1) : 0, size);
      case Kind::iota:
        return graph_.constant(graph_.library.made(size, [](Size i) { return Word(i); }));
      case Kind::random:
        return graph_.constant(graph_.library.made(size, [seed = std::uint64_t(n(0))](Size i) {
          return (ordering::mixed((seed << 32) + i) >> 40) * 0x1p-24;
        }));
      case Kind::argument:
        return argument(at(binding_.arguments, n(0)), size);
      case Kind::result:
        return result(k, at(binding_.results, n(0)));
      case Kind::print:
        return print(k);
      case Kind::strided:
        axes_.clear();
        for (Size j = 1; j < step.count; j += 2) axes_.push_back({n(j), n(j + 1)});
        return strided(arg(0), n(0), axes_).node;
      case Kind::concatenate: {
        Values pieces;
        for (Word piece : step.args()) pieces.push_back(made(piece));
        return side_by_side(pieces, n(0)).node;
      }
      case Kind::pad:
        return padded(arg(0), arg(1).node, n(0), n(1), size / n(0)).node;
      case Kind::reduce:
        require(arg(0).size == n(0) * n(1) * n(2), "two lengths disagree");
        return n(1) ? reduction(arg(0), n(0), n(1), n(2), Combiner(n(3))) : arg(1).node;
      case Kind::take:
        return take(arg(0), arg(1), n(0));
      case Kind::put:
        if (n(0) == 1 && Combiner(n(1)) == Combiner::Sum)
          if (Node* sums = unrolled_sums(arg(0), arg(1), arg(2))) return sums;
        return put(arg(0), arg(1), arg(2), n(0), Combiner(n(1)));
      case Kind::matrix_product:
        return product(step, size);
      case Kind::triangular_solve:
        if (Node* x = unrolled_substitution(arg(0), arg(1), n(1), n(3), n(4), n(5))) return x;
        return instruction(step, size);
      case Kind::steady:
        return graph_.is_for_gpu ? arg(0).node : steady(arg(0).node);
      case Kind::is_ahead:  // it reads which lanes are active, so it stays where it stands
        require(size == 1 && arg(0).size == 1, "two lengths disagree");
        if (!graph_.has_batch || graph_.is_for_gpu) return graph_.scalar(0);
        return graph_.made(kind, {arg(0).node}, 1, {}, scopes_[step.region]);
      case Kind::loop:
        return loop(k);
      case Kind::branches:
        return branches(k);
      case Kind::outcome:
        return outcome(step.arg(0), n(0));
      case Kind::alias:
        return require(arg(0).node->alias, "a step has no alias"), arg(0).node->alias;
      case Kind::empty:
        return graph_.made(kind, {}, size, {}, scopes_[step.region]);
      default:
        return instruction(step, size);
    }
  }

  // A table that the structure lacks is zeros.
  Node* part_of(const Array& array, Size offset, Size size) {
    if (!array.size) return graph_.scalar(0);
    require(offset >= 0 && offset + size <= array.size, "a table is out of range");
    Library& library = graph_.library;
    return graph_.constant(array.type == Array::kWords
                               ? library.of(static_cast<const Word*>(array.data) + offset, size)
                               : library.of(static_cast<const double*>(array.data) + offset, size));
  }

  Node* argument(Size buffer, Size size) {
    if (buffer < 0) return graph_.scalar(0);
    Scope* const scope = at(binding_.is_batched, buffer) ? own : graph_.outermost;
    return graph_.made(Kind::argument, {}, size, {buffer, size}, scope);
  }

  // Only what runs once for each item can be skipped.
  Node* steady(Node* x) {
    const Scope* const scope = graph_.scope_for(std::uint64_t(1) << x->scope->depth);
    const bool may_skip = (scope == own || !scope->depth) && x->size <= kLongestSteady;
    return may_skip && !x->is_known() ? graph_.node(Kind::steady, {x}, x->size, {x->size}) : x;
  }

  Node* result(Word k, Size buffer) {
    const Word given = template_.step(k).arg(0);
    if (buffer < 0 || !size_of(given)) return graph_.nothing;
    const Value x = value(given);
    return enter(k), graph_.effect(Kind::result, {filled(graph_, x)}, {buffer, x.size});
  }

  // Its arguments are whether to, the text, and the numbers.
  Node* print(Word k) {
    const Step& step = template_.step(k);
    if (nodes_[step.arg(0)]->is(0)) return graph_.nothing;
    Values pieces;
    for (Word arg : step.args()) pieces.push_back(value(arg));
    enter(k);
    Numbers* const text = table_of(made(step.arg(1)));
    pieces.erase(pieces.begin() + 1);
    const Value numbers = concatenate(pieces);
    return graph_.effect(Kind::print, {filled(graph_, numbers)}, {text, numbers.size});
  }

  Numbers* table_of(Value x) {
    require(x.node->is_known(), "a table is not known");
    Numbers* table = x.node->numbers;
    if (!table) table = graph_.library.of(Reals(x.size, x.node->value));
    return require(table->words, "a table holds no indices"), table;
  }

  // Its parameters go to the engine as they are.
  Node* instruction(const Step& step, Size size) {
    const Kind kind = Kind(step.kind);
    const bool has_plan = kind == Kind::factor_ldl || kind == Kind::solve_ldl;
    require(kind == Kind::sort || kind == Kind::read_clock ||
                (kind >= Kind::cholesky && kind <= Kind::solve_ldl),
            "a step is unknown");
    Nodes args;
    Parameters parameters;
    for (Size j = 0; j < Size(step.arity) - has_plan; ++j) {
      const Value x = made(step.arg(j));
      args.push_back(kind == Kind::read_clock ? x.node : filled(graph_, x));
    }
    if (has_plan) parameters.push_back(table_of(made(step.arg(args.size()))));
    for (Word length : step.parameters()) parameters.push_back(lengths_[length]);
    if (kind == Kind::read_clock)
      return graph_.note_effect(), graph_.made(kind, args, size, parameters);
    Node* const node = graph_.node(kind, args, size, parameters);
    if (kind == Kind::eigh && !node->alias)
      node->alias = graph_.made(Kind::alias, {node}, size, {}, node->scope);
    return node;
  }

  Node* reduction(Value x, Size outer, Size n, Size inner, Combiner combiner) {
    Node* const found = unrolled_reduction(x, outer, n, inner, combiner);
    return found ? found : reduced(x, outer, n, inner, combiner);
  }

  // Of stacks of m x depth and depth x n matrices, each given by an offset and three strides.
  Node* product(const Step& step, Size size) {
    const auto n = [&](Size j) { return number(step, j); };
    Size count = n(0), rows = n(1), columns = n(2), depth = n(3);
    Factor a{made(step.arg(0)), n(4), n(5), n(6), n(7)};
    Factor b{made(step.arg(1)), n(8), n(9), n(11), n(10)};
    if (!depth || a.x.node->is(0) || b.x.node->is(0)) return graph_.scalar(0);
    if (size == 1 || depth == 1) {
      const Value left = strided(
          a.x, a.offset, {{count, a.stack}, {rows, a.across}, {columns, 0}, {depth, a.along}});
      const Value right = strided(
          b.x, b.offset, {{count, b.stack}, {rows, 0}, {columns, b.across}, {depth, b.along}});
      const Value terms{elementwise(Kind::mul, left.node, right.node), left.size};
      return reduction(terms, size, depth, 1, Combiner::Sum);
    }
    if (Node* found = unrolled_product(a, b, count, rows, columns, depth, n(12))) return found;
    if (columns == 1) std::swap(a, b), std::swap(rows, columns);
    // Neighbouring threads of a GPU should read neighbouring entries. A shared matrix is turned
    // once.
    const bool is_shared = graph_.has_batch && !b.x.node->scope->depth && a.x.node->scope->depth;
    if (graph_.is_for_gpu && is_shared && b.across > 1 && b.along) {
      const Axes axes{{count, b.stack}, {depth, b.along}, {columns, b.across}};
      b = {strided(b.x, b.offset, axes), 0, depth * columns, 1, columns};
    }
    const auto stride = [](Size length, Size own) { return length > 1 ? own : 1; };
    const Parameters parameters{a.offset,
                                b.offset,
                                count,
                                rows,
                                columns,
                                depth,
                                stride(count, a.stack),
                                stride(rows, a.across),
                                a.along,
                                stride(count, b.stack),
                                b.along,
                                stride(columns, b.across),
                                Size(n(12) && rows > 1)};
    const Nodes args{filled(graph_, a.x), filled(graph_, b.x)};
    return graph_.node(Kind::matrix_product, args, size, parameters);
  }

  // Its arguments are its slots, their first values, and its body. Its parameter is `is_brief`.
  Node* loop(Word k) {
    const Step& step = template_.step(k);
    const Size count = step.arity / 2;
    const Word body = step.arg(2 * count);
    require(count && values_of(body).size() == count, "a loop is unsound");
    if (value(step.arg(count)).node->is(0))
      return skipped_[k] = {&step.args().first[count], step.args().last - 1}, graph_.nothing;
    Control* const control = graph_.control();
    for (Size j = 0; j < count; ++j) value(step.arg(count + j));
    Scope* const scope = graph_.scope_in(scopes_[step.region], false, number(step, 0));
    enter(k);
    for (Size j = 0; j < count; ++j)
      control->given.push_back(filled(graph_, made(step.arg(count + j))));
    for (Size j = 0; j < count; ++j) {
      graph_.enter(scope, step.arg(j));
      nodes_[step.arg(j)] = slot(control, size_of(step.arg(j)), scope);
    }
    add_body(control, body, scope);
    for (Size j = 1; j < count; ++j)
      if (scope->values[j] == control->slots[j] && control->slots[j]->size)
        make_constant(*control, j);
    for (Size j = 0; j < count; ++j) {
      // The slots are written in turn, so no value may lie in another.
      Node*& next = scope->values[j];
      const Node* base = next->kind == Kind::slice ? next->args[0] : next;
      if (base->kind == Kind::slot && base->control == control && next != control->slots[j])
        next = graph_.node(Kind::copy, {next}, next->size);
    }
    return closed(k, control);
  }

  // A variable that no pass changes is its first value. A slot that nobody uses takes its place.
  void make_constant(Control& control, Size j) {
    Node* const old = control.slots[j];
    control.slots[j] = graph_.made(Kind::slot, {}, old->size, {j}, old->scope);
    control.slots[j]->control = &control;
    old->kind = Kind::alias, old->args = graph_.list<Node*>(Graph::Arguments{control.given[j]});
  }

  // Its arguments are an index, and a body for each value of that.
  Node* branches(Word k) {
    const Step& step = template_.step(k);
    Node* const index = nodes_[step.arg(0)];
    if (index->is_scalar()) {
      require(is_word(index->value), "a branch is unknown");
      const Word body = step.arg(1 + Size(index->value));
      return open(body, scopes_[step.region]), skipped_[k] = values_of(body), graph_.nothing;
    }
    Control* const control = graph_.control();
    control->given = {index};
    for (Size j = 1; j < step.arity; ++j)
      add_body(control, step.arg(j), graph_.scope_in(scopes_[step.region], true));
    for (Word each : values_of(step.arg(1))) slot(control, size_of(each), control->bodies.back());
    return closed(k, control);
  }

  Node* slot(Control* control, Size size, Scope* scope) {
    Node* const node = graph_.made(Kind::slot, {}, size, {Size(control->slots.size())}, scope);
    return node->control = control, control->slots.push_back(node), node;
  }

  void add_body(Control* control, Word body, Scope* scope) {
    control->bodies.push_back(scope), open(body, scope);
    for (Word each : values_of(body)) {
      const Value x = value(each);
      enter(body), scope->values.push_back(filled(graph_, x));
    }
  }

  // The node of a loop or of branches. Which values it needs from outside is known only later.
  Node* closed(Word k, Control* control) {
    std::uint64_t reads = 0;
    bool has_effects = false;
    for (Node* given : control->given) reads |= std::uint64_t(1) << given->scope->depth;
    for (Scope* body : control->bodies) {
      require(body->values.size() == control->slots.size(), "a body is unsound");
      for (std::size_t j = 0; j < body->values.size(); ++j) {
        require(body->values[j]->size == control->slots[j]->size, "two lengths disagree");
        reads |= std::uint64_t(1) << body->values[j]->scope->depth;
      }
      reads |= body->reads, has_effects |= !body->effects.empty();
    }
    reads &= (std::uint64_t(1) << control->bodies[0]->depth) - 1;
    const Kind kind = Kind(template_.step(k).kind);
    enter(k);
    Node* const whole = has_effects ? graph_.effect(kind, {}, {})
                                    : graph_.made(kind, {}, 0, {}, graph_.scope_for(reads));
    whole->seems_steady = false;
    whole->scope->reads |= reads, whole->control = control;
    return graph_.controls.emplace_back(whole);
  }

  Node* outcome(Word k, Size j) {
    Node* const whole = nodes_[k];
    if (!whole->is_control()) return value(at(skipped_[k], j)).node;
    const Control& control = *whole->control;
    require(j >= 0 && j < Size(control.slots.size()), "a slot is unknown");
    if (whole->kind == Kind::loop) {
      const Node* const next = control.bodies[0]->values[j];
      if (next->kind == Kind::alias && next->args[0] == control.given[j]) return control.given[j];
    } else {
      const auto from = [&](Scope* body) { return value_of(body->values[j]).node; };
      const auto is_same = [&](Scope* body) { return from(body) == from(control.bodies[0]); };
      if (control.bodies.size() > 1 &&
          std::all_of(control.bodies.begin(), control.bodies.end(), is_same))
        return from(control.bodies[0]);
    }
    Node* const node =
        graph_.made(Kind::outcome, {whole}, control.slots[j]->size, {j}, whole->scope);
    return node->control = whole->control, node;
  }

  const Template& template_;
  const Binding& binding_;
  const std::vector<Size> lengths_;
  Nodes nodes_;                 // of the steps
  std::vector<Scope*> scopes_;  // of the regions
  Words pending_;
  Axes axes_;
  std::map<Word, Span<Word>> skipped_;  // the outcomes of a control whose way is known
};

}  // namespace engine::linker
