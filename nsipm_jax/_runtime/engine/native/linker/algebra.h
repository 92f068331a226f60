// Elementwise operations and reductions, and the identities that simplify them. None changes a
// digit, but a product with a known zero is zero even if the other factor is not finite.
#pragma once

#include "nodes.h"

namespace engine::linker {

// An array. Its node has that size, or is the one number that all of its entries are.
struct Value {
  Node* node;
  Size size;

  bool is_uniform() const { return node->size == 1; }
};

inline Value value_of(Node* node) {
  return {node->kind == Kind::copy && node->args[0]->size == 1 ? node->args[0] : node, node->size};
}

inline Node* filled(Graph& graph, Value x) {
  if (x.node->size == x.size) return x.node;
  return x.size ? graph.node(Kind::copy, {x.node}, x.size) : graph.nothing;
}

inline double largest(double a, double b) { return a != a || a > b ? a : b; }
inline double least(double a, double b) { return a != a || a < b ? a : b; }

// fold(f) for a function f(a, b, c) that gives the same on every machine, or else null.
template <class F>
Node* with_function(Kind kind, const F& fold) {
  switch (kind) {
#define FOLD(name, expression)                                                                 \
  case Kind::name:                                                                             \
    return fold([](double a, [[maybe_unused]] double b, [[maybe_unused]] double c) -> double { \
      return expression;                                                                       \
    });
    FOLD(neg, -a)
    FOLD(abs, std::fabs(a))
    FOLD(sign, a > 0 ? 1 : a < 0 ? -1 : a)
    FOLD(floor, std::floor(a))
    FOLD(trunc, std::trunc(a))
    FOLD(sqrt, std::sqrt(a))
    FOLD(is_finite, std::isfinite(a))
    FOLD(add, a + b)
    FOLD(sub, a - b)
    FOLD(mul, a * b)
    FOLD(div, a / b)
    FOLD(rem, std::fmod(a, b))
    FOLD(max, largest(a, b))
    FOLD(min, least(a, b))
    FOLD(eq, a == b)
    FOLD(ne, a != b)
    FOLD(lt, a < b)
    FOLD(le, a <= b)
    FOLD(both, a && b)
    FOLD(either, a || b)
    FOLD(mul_32_bits, Word(bits(a) * bits(b)))
    FOLD(select, a == 0 ? c : b)
    default:
      return nullptr;
  }
}

// Whether this argument alone gives the result, which is then the argument.
inline bool absorbs(Kind kind, const Node* arg) {
  return kind == Kind::either ? arg->is(1)
                              : (kind == Kind::both || kind == Kind::mul) && arg->is(0);
}

class Algebra {
 public:
  explicit Algebra(Graph& graph) : graph_(graph) {}

  // An argument of one entry is repeated, and the result may be one such too.
  Node* elementwise(Kind kind, Node* a, Node* b = nullptr, Node* c = nullptr) {
    const bool is_commutative = kind == Kind::add || kind == Kind::mul || kind == Kind::max ||
                                kind == Kind::min || kind == Kind::eq || kind == Kind::ne ||
                                kind == Kind::both || kind == Kind::either;
    const auto order = [](Node* x) { return std::pair(x->is_known() + x->is_scalar(), x->rank); };
    if (is_commutative && order(b) < order(a)) std::swap(a, b);
    Node* args[] = {a, b, c};
    const List<Node*> list{args, c ? 3 : b ? 2 : 1};
    Size size = 1;
    bool is_known = true;
    for (Node* arg : list) size = std::max(size, arg->size), is_known &= arg->is_known();
    if (Node* found = is_known && size == 1 ? folded(kind, a, b, c, 1) : nullptr) return found;
    if (Node* found = c ? chosen(a, b, c) : b ? binary(kind, a, b) : unary(kind, a)) return found;
    if (Node* found = is_known ? folded(kind, a, b, c, size) : nullptr) return found;
    return graph_.node(kind, list, size);
  }

  // Over the middle one of three axes, which is not empty.
  Node* reduced(Value x, Size outer, Size n, Size inner, Combiner combiner) {
    const bool is_sum = combiner == Combiner::Sum;
    const bool is_extreme = combiner == Combiner::Largest || combiner == Combiner::Least;
    if (n == 1 || (x.is_uniform() && is_extreme) || x.node->is(0)) return x.node;
    if (x.node->is_known() && (is_sum || is_extreme)) {
      return graph_.constant(graph_.library.made(outer * inner, [&](Size k) {
        const Size first = k / inner * n * inner + k % inner;
        double total = x.node->at(first);
        for (Size i = 1; i < n; ++i) {
          const double next = x.node->at(first + i * inner);
          total =
              is_sum ? total + next : (combiner == Combiner::Least ? least : largest)(total, next);
        }
        return total;
      }));
    }
    Node* node = filled(graph_, x);
    if (is_sum && node->kind == Kind::neg)
      return elementwise(Kind::neg, reduced({node->args[0], x.size}, outer, n, inner, combiner));
    if (is_sum && node->kind == Kind::mul && outer * inner == 1) {
      Node *a = filled(graph_, {node->args[0], n}), *b = filled(graph_, {node->args[1], n});
      return graph_.node(Kind::inner_product, {a, b}, 1, {n});
    }
    if (combiner == Combiner::Largest && node->kind == Kind::abs)
      combiner = Combiner::LargestSize, node = node->args[0];
    return graph_.node(Kind::reduce, {node}, outer * inner, {outer, n, inner, combiner});
  }

 private:
  Node* folded(Kind kind, Node* a, Node* b, Node* c, Size size) {
    b = b ? b : a, c = c ? c : a;
    return with_function(kind, [&](auto f) {
      if (size == 1) return graph_.scalar(f(a->value, b->value, c->value));
      const auto get = [&](Size k) { return f(a->at(k), b->at(k), c->at(k)); };
      return graph_.constant(graph_.library.made(size, get));
    });
  }

  Node* unary(Kind kind, Node* a) {
    if (kind == Kind::copy || (kind == Kind::abs && a->kind == Kind::abs)) return a;
    if (a->kind != Kind::neg) return nullptr;
    return kind == Kind::neg   ? a->args[0]
           : kind == Kind::abs ? elementwise(kind, a->args[0])
                               : nullptr;
  }

  Node* chosen(Node* which, Node* a, Node* b) {
    if (which->is_scalar() || a == b) return which->is(0) ? b : a;
    const bool is_negation = which->kind == Kind::sub && which->args[0]->is(1);
    return is_negation ? elementwise(Kind::select, which->args[1], b, a) : nullptr;
  }

  Node* with_a_scalar(Kind kind, Node* a, Node* b) {
    const double x = b->value;
    if (absorbs(kind, b)) return b;
    if (x == 0 && (kind == Kind::add || kind == Kind::sub || kind == Kind::either)) return a;
    if (x == 1 && (kind == Kind::mul || kind == Kind::div || kind == Kind::both)) return a;
    if (x == -1 && kind == Kind::mul) return elementwise(Kind::neg, a);
    if (int exponent; kind == Kind::div && std::fabs(std::frexp(x, &exponent)) == 0.5 &&
                      std::abs(exponent) < 1000)
      return elementwise(Kind::mul, a, graph_.scalar(1 / x));
    // Indices are mostly within the bounds that they are held to.
    const Numbers* indices = a->numbers && a->numbers->words ? a->numbers : nullptr;
    if (indices && kind == Kind::min && indices->most <= x) return a;
    if (indices && kind == Kind::lt && indices->most < x) return graph_.scalar(1);
    const bool is_size = a->kind == Kind::reduce && a->number(3) == Size(Combiner::LargestSize);
    return kind == Kind::max && (indices || is_size) && x <= 0 ? a : nullptr;
  }

  Node* binary(Kind kind, Node* a, Node* b) {
    if (Node* found = b->is_scalar() ? with_a_scalar(kind, a, b) : nullptr) return found;
    if (kind == Kind::div && a->is(0) && !b->is_known()) return a;
    if (kind == Kind::eq && a == b && a->numbers && a->numbers->words) return graph_.scalar(1);
    // Signs move outwards, until a sum or a difference takes them in.
    const auto negated = [&](Kind inner, Node* a, Node* b) {
      return elementwise(Kind::neg, elementwise(inner, a, b));
    };
    if (kind == Kind::mul || kind == Kind::div) {
      if (a->kind == Kind::neg && a->size >= b->size) return negated(kind, a->args[0], b);
      if (b->kind == Kind::neg && b->size >= a->size) return negated(kind, a, b->args[0]);
    } else if (kind == Kind::add || kind == Kind::sub) {
      const Kind other = kind == Kind::add ? Kind::sub : Kind::add;
      if (a->kind == Kind::neg && kind == Kind::add) return elementwise(other, b, a->args[0]);
      if (a->kind == Kind::neg) return negated(other, a->args[0], b);
      if (b->kind == Kind::neg) return elementwise(other, a, b->args[0]);
    }
    return nullptr;
  }

  Graph& graph_;
};

}  // namespace engine::linker
