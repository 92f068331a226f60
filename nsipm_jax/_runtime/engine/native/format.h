// The format of a program. verify.h has each instruction's operands.
//
// A program is one array of words: a header, the instructions, and their tables and constants. An
// instruction is its number, its length and its operands, which are addresses in a thread's memory,
// offsets of tables, and numbers. The code of a loop or a branch lies within its instruction.
#pragma once

#include <cmath>
#include <iterator>

#include "operations.h"
#include "words.h"

namespace engine {

#define ENUMERATOR(name, ...) name,
#define ARITY(name, arity, ...) arity,
#define ONE_MORE(...) +1
enum class Operation { OPERATIONS(ENUMERATOR) };
enum class Combiner { COMBINERS(ENUMERATOR) };
constexpr Size kArities[] = {OPERATIONS(ARITY)}, kCombiners = COMBINERS(ONE_MORE);

constexpr Size kVariants = 17, kScalar = 16;  // the others say which operands are repeated
constexpr Word kEndOfChain = 0, kCopyExactly = 1, kFirstOperation = 2;

// clang-format off
#define INSTRUCTIONS(X)                                                                       \
  X(chain) X(strips)                                                                          \
  X(argument) X(result) X(constant) X(small_constant)                                         \
  X(widen) X(copies) X(commit) X(steady) X(beside) X(strided) X(gather) X(take) \
  X(sort) X(reduce) X(inner_product) X(put) X(scatter) X(sparse_product) X(matrix_product)    \
  X(cholesky) X(lu) X(triangular_solve) X(eigh) X(hermitian_eigh) X(svd) X(qr)               \
  X(factor_ldl) X(solve_ldl) X(loop) X(branch) X(if_stale) X(is_ahead) X(read_clock) X(print)

// `memory` is in doubles, and `lanes` is zero if there is no batch. The code for all items starts
// at `shared`, and the code for each at `own`. The items on a GPU share the
// memory before `apart`, and each has its own from there on.
#define HEADER(X) X(version) X(memory) X(lanes) X(shared) X(own) X(end) X(apart)

#define LISTED(name) name,
#define FIELD(name) Word name;
#define WORD(name) " " #name
#define FIRST_WORD(name, ...) " " #name

enum class Instruction : Word { INSTRUCTIONS(LISTED) };
struct Header { HEADER(FIELD) };

// A change to the meaning of any operand needs a new revision.
constexpr char kFormat[] =
    "revision 4"
    "\nheader" HEADER(WORD)
    "\ninstructions" INSTRUCTIONS(WORD)
    "\noperations" OPERATIONS(FIRST_WORD)
    "\ncombiners" COMBINERS(FIRST_WORD);
// clang-format on

constexpr Word kVersion = [] {
  Word hash = 2166136261;  // Fowler, Noll and Vo's
  for (char letter : kFormat) hash = (hash ^ letter) * 16777619;
  return hash;
}();

}  // namespace engine
