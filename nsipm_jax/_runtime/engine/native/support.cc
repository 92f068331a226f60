// What is built only once for each platform: the choice of a build, the start of a GPU's kernel,
// and the order of a sparse factorisation. That is by minimum degree or by nested dissection,
// whichever predicts less time.

#include <new>
#include <xsimd/config/xsimd_cpuid.hpp>

#include "dissection.h"
#include "launch.h"
#include "minimum_degree.h"
#include "system.h"
#include "words.h"

namespace ordering {

constexpr Index kSimpleScore = 4;       // bounds and the like go out before a graph is dissected
constexpr std::size_t kMostGrowth = 4;  // of the edges, in a graph that is to be dissected
// Dissection is tried if this many times the edges are fewer than a factorisation's products.
constexpr double kWorthDissecting = 100;

// What it takes to factor in some order, with the last cliques as one dense matrix.
struct Costs {
  double cliques = 0, top = 0;       // the sparse ones, and the order of the rest
  double entries = 0, products = 0;  // of the sparse columns
  double time = 0;                   // of a factorisation and its solves, in ns on one core

  void add(const Elimination::Clique& clique) {
    constexpr double kProduct = 0.06, kScatter = 0.5, kEntry = 10;
    const auto triangles = [](double n) { return n * (n - 1) * (n + 1) / 6; };
    const double w = clique.width, b = clique.border, own = w * (w - 1) / 2 + w * b;
    const double more = triangles(w + b) - triangles(b);
    cliques += 1, top -= w, entries += own, products += more;
    time += (kProduct + kScatter / (w + 1)) * more + kEntry * own;
  }

  // A large top is factored as a symmetric matrix if that proves stable, and by several threads.
  double whole_time() const {
    constexpr double kProduct = 0.04, kEntry = 4;
    const double small = std::min<double>(top, engine::kLargeTop);
    return time + kProduct * (top * top * top + 2 * small * small * small) / 6 + kEntry * top * top;
  }
};

Costs cheapest(const Elimination& elimination, Index n) {
  Costs now;
  now.top = n;
  Costs best = now;
  for (const auto& clique : elimination.cliques())
    if (now.add(clique); now.whole_time() < best.whole_time()) best = now;
  return best;
}

Elimination best_elimination(Graph graph, const bool* has_pivot, bool must_dissect) {
  const Index n = graph.size();
  const std::size_t edges = graph.neighbour.size();
  Elimination plain(graph, has_pivot);
  plain.run(n);
  const Costs costs = cheapest(plain, n);
  if (!must_dissect &&
      costs.products + costs.top * costs.top * costs.top / 6 < kWorthDissecting * edges)
    return plain;
  Elimination dissected(std::move(graph), has_pivot);
  dissected.run(must_dissect ? -1 : kSimpleScore);
  const Graph rest = dissected.remaining_graph(kMostGrowth * edges);
  if (!rest.size()) return plain;
  dissected.run_by_stages(Dissection::heights(rest));
  const bool is_better = cheapest(dissected, n).whole_time() < costs.whole_time();
  return must_dissect || is_better ? std::move(dissected) : std::move(plain);
}

}  // namespace ordering

// Gives the node at each position, each clique's width, the bare nodes and the costs. Returns
// whether there was room.
EXPORT bool nsipm_order(std::int32_t n, std::size_t count, const std::int32_t* rows,
                        const std::int32_t* cols, const bool* has_pivot, bool must_dissect,
                        std::int32_t* nodes, std::int32_t* widths, bool* is_bare,
                        ordering::Costs* costs) try {
  using namespace ordering;
  const Elimination found =
      best_elimination(graph_of(n, count, rows, cols), has_pivot, must_dissect);
  *costs = cheapest(found, n);
  Index k = 0;
  for (const auto& clique : found.cliques()) {
    is_bare[clique.leader] = clique.is_bare && k < costs->cliques;
    widths[k++] = clique.width;
    for (Index v = clique.leader; v != kNone; v = found.next_member(v)) *nodes++ = v;
  }
  return true;
} catch (const std::bad_alloc&) {
  return false;
}

// The builds of the engine that this processor can run, the best first.
EXPORT const char* nsipm_builds() {
  const auto has = xsimd::available_architectures();
  if (has.avx512bw && has.avx512dq && has.avx512cd) return "avx512 avx2 baseline";
  return has.fma3_avx2 ? "avx2 baseline" : "baseline";
}

EXPORT const char* nsipm_sources() { return NSIPM_SOURCES; }  // their digest
