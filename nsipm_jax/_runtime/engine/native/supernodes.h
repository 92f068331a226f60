// From an order of elimination to the columns of the factor, in the order in which they are stored.
//
// A column is thin if it is short, as are all that lead to it in the elimination tree. The others
// form supernodes. The tree is cut into tasks by its shape alone, so that no result depends on the
// number of threads. The tasks of one stage do not depend on each other.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <vector>

#include "words.h"

namespace engine {

// A symmetric matrix and its order, in the table that _linalg/native.py makes. The nodes after the
// last clique are the top, which is dense.
struct Ordered {
  Word n, cliques, entries;
  const Word *table, *node, *first, *is_positive, *rows, *cols;
  Size words;

  Ordered(const Word* table, Size room) : table(table) {
    require(room > 3, "a matrix's table is cut off");
    n = table[0], cliques = table[1], entries = table[2];
    words = 4 + 2 * Size(n) + cliques + 2 * Size(entries);
    require(words <= room, "a matrix's table is cut off");
    node = table + 3, first = node + n, is_positive = first + cliques + 1;
    rows = is_positive + n, cols = rows + entries;
    std::vector<bool> is_seen(n);
    for (Word j = 0; j < n; is_seen[node[j++]] = true)
      require(node[j] < n && !is_seen[node[j]], "an order is no permutation");
    require(first[0] == 0 && first[cliques] <= n, "the cliques do not fit their matrix");
    for (Word c = 0; c < cliques; ++c) require(first[c] < first[c + 1], "a clique is empty");
    for (Word e = 0; e < entries; ++e)
      require(rows[e] < n && cols[e] < n && rows[e] != cols[e], "an entry is outside its matrix");
  }

  Word sparse() const { return first[cliques]; }
};

// Columns that lie together as a rectangle, with their pivots first and then a shared border.
struct Block {
  Word first, width, border;
  Word rows, values, stride;  // where its border's rows and its numbers are
};

class Supernodes {
 public:
  static constexpr Word kWidest = 64, kLongestThin = 16, kNone = ~Word(0);

  struct Task {
    Word stage, first, thick, last;  // of the blocks
  };

  explicit Supernodes(const Ordered& matrix) : matrix_(matrix), cliques_(matrix.cliques) {
    find_borders();
    merge_cliques();
    cut_into_tasks();
    lay_out(sorted_columns());
  }

  Words node, position, row;
  std::vector<Block> blocks;  // those of the top come last, and are the last task
  std::vector<Task> tasks;
  Size square = 0;  // where the top's numbers begin

 private:
  static constexpr Size kTasks = 32, kLeastTask = 6000;   // at the first stage; and its entries
  static constexpr Size kPivot = 8;                       // entries that a pivot costs as much as
  static constexpr Word kChunk = 2048;                    // columns whose numbers stay in the cache
  static constexpr Size kFreeZeros = 32, kZeroShare = 8;  // that merging may add to a supernode

  struct Clique {
    Size rows, entries;  // without the zeros that merging has added
    Word width, border, parent = kNone, into;
    Word end = 0, level = 0, task = kNone;  // of its columns in a postorder
    bool is_thin = true;

    Size stored(Size w) const { return w * (w + 1) / 2 + w * border; }
  };

  void find_borders() {
    const Ordered& m = matrix_;
    position.resize(m.n), clique_of_.assign(m.n, kNone);
    for (Word j = 0; j < m.n; ++j) position[m.node[j]] = j;
    for (Word c = 0; c < m.cliques; ++c)
      std::fill(&clique_of_[m.first[c]], clique_of_.data() + m.first[c + 1], c);
    const auto ends = [&](Word e) { return std::minmax(position[m.rows[e]], position[m.cols[e]]); };
    const Buckets below(m.cliques, m.entries, [&](Word e) { return clique_of_[ends(e).first]; });
    Words seen(m.n, kNone), child(m.cliques, kNone), sibling(m.cliques);
    for (Word c = 0; c < m.cliques; ++c) {
      Clique& clique = cliques_[c];
      Word least = kNone;
      const auto meet = [&](Word i) {
        if (i < m.first[c + 1] || seen[i] == c) return;
        seen[i] = c, least = std::min(least, i), borders_.push_back(i);
      };
      clique.rows = borders_.size();
      for (Word e : below[c]) meet(ends(e).second);
      for (Word k = child[c]; k != kNone; k = sibling[k]) {
        for (Size i = 0; i < cliques_[k].border; ++i) meet(borders_[cliques_[k].rows + i]);
        clique.is_thin &= cliques_[k].is_thin;
      }
      clique.into = c, clique.width = m.first[c + 1] - m.first[c];
      clique.border = borders_.size() - clique.rows, clique.entries = clique.stored(clique.width);
      clique.is_thin &= clique.width - 1 + clique.border <= kLongestThin;
      if (least < m.sparse())
        clique.parent = clique_of_[least], sibling[c] = std::exchange(child[clique.parent], c);
    }
  }

  void merge_cliques() {
    for (Clique& clique : cliques_) {
      if (clique.is_thin || clique.parent == kNone) continue;
      Clique& parent = cliques_[clique.parent];
      const Size stored = parent.stored(parent.width + clique.width);
      if (stored - parent.entries - clique.entries > kFreeZeros + stored / kZeroShare) continue;
      parent.width += std::exchange(clique.width, 0), parent.entries += clique.entries;
      clique.into = clique.parent;
    }
    for (Size c = cliques_.size(); c--;) {
      Clique& clique = cliques_[c];
      clique.into = cliques_[clique.into].into;
      if (clique.parent != kNone) clique.parent = cliques_[clique.parent].into;
    }
  }

  // Light subtrees are packed into the tasks of the first stage. Each path of what is left is a
  // task too, one stage after those that lead to it.
  void cut_into_tasks() {
    const Word count = cliques_.size();
    const auto above = [&](Word c) { return std::min(cliques_[c].parent, count); };
    const auto own = [&](const Clique& c) { return c.stored(c.width) + kPivot * c.width; };
    std::vector<Size> weight(count + 1);
    Words columns(count + 1), by_end(matrix_.sparse() + 1, kNone);
    for (Word c = 0; c < count; ++c) {
      weight[above(c)] += weight[c] += own(cliques_[c]);
      columns[above(c)] += columns[c] += cliques_[c].width;
    }
    // From here on `columns` holds where each clique's next child ends.
    for (Word c = count; c--;) {
      if (!cliques_[c].width) continue;
      by_end[cliques_[c].end = columns[above(c)]] = c;
      columns[above(c)] -= columns[c], columns[c] = cliques_[c].end - cliques_[c].width;
    }
    const Size total = weight[count];
    const Size light = total < 4 * kLeastTask ? total : std::max(total / kTasks, kLeastTask);
    Words stage_above(count + 1), heavy_child(count + 1, kNone);
    Word open = kNone;
    Size filled = 0;
    for (Word c : by_end) {
      if (c == kNone) continue;
      Clique& clique = cliques_[c];
      if (weight[c] <= light) {
        if (open == kNone) open = stages_.size(), stages_.push_back(0);
        clique.task = open, filled += own(clique);
        if (filled >= light && (above(c) == count || weight[above(c)] > light))
          open = kNone, filled = 0;
      } else {
        clique.task = heavy_child[c];
        if (clique.task == kNone)
          clique.task = stages_.size(), stages_.push_back(stage_above[c] + 1);
        heavy_child[above(c)] = stage_above[above(c)] ? kNone : clique.task;
        stage_above[above(c)] = std::max(stage_above[above(c)], stages_[clique.task]);
      }
      if (Clique& parent = cliques_[std::min(above(c), count - 1)];
          above(c) < count && parent.end / kChunk == clique.end / kChunk)
        parent.level = std::max(parent.level, clique.level + clique.width);
    }
  }

  // Within a chunk, thin columns go by level and length. Their loops can then be predicted, and
  // do not wait for each other.
  Words sorted_columns() const {
    Words by_stage(stages_.size()), rank(stages_.size());
    std::iota(by_stage.begin(), by_stage.end(), 0);
    std::stable_sort(by_stage.begin(), by_stage.end(),
                     [&](Word a, Word b) { return stages_[a] < stages_[b]; });
    for (Word k = 0; k < rank.size(); ++k) rank[by_stage[k]] = k;
    std::vector<std::pair<std::uint64_t, Word>> keys(matrix_.sparse());
    for (Word j = 0; j < keys.size(); ++j) {
      const Clique& clique = cliques_[cliques_[clique_of_[j]].into];
      const Word place = j - matrix_.first[clique_of_[j]];
      const Word length = clique.width - 1 - place + clique.border;
      const std::uint64_t chunk = clique.end / kChunk, one = 1;
      const std::uint64_t within = clique.is_thin
                                       ? chunk << 24 | (clique.level + place) << 8 | length
                                       : one << 48 | clique.end;
      keys[j] = {rank[clique.task] * (one << 49) | within, j};
    }
    std::sort(keys.begin(), keys.end());
    Words old(matrix_.n);
    for (Word j = 0; j < old.size(); ++j) old[j] = j < keys.size() ? keys[j].second : j;
    return old;
  }

  void lay_out(const Words& old) {
    const Word n = matrix_.n, sparse = matrix_.sparse();
    Words moved(n), rows;
    node.resize(n);
    for (Word j = 0; j < n; ++j) moved[old[j]] = position[node[j] = matrix_.node[old[j]]] = j;
    for (Word j = 0, task = kNone; j < sparse;) {
      const Word c = cliques_[clique_of_[old[j]]].into;
      const Clique& clique = cliques_[c];
      if (std::exchange(task, clique.task) != clique.task) begin_task(stages_[task]);
      const Word last = j + (clique.is_thin ? 1 : clique.width);
      rows.clear();
      for (Word i = old[j] + 1; clique.is_thin && i < matrix_.first[c + 1]; ++i)
        rows.push_back(moved[i]);
      for (Size i = 0; i < clique.border; ++i) rows.push_back(moved[borders_[clique.rows + i]]);
      std::sort(rows.begin(), rows.end());
      for (Word parts = (last - j + kWidest - 1) / kWidest; parts; --parts) {
        const Word width = (last - j) / parts, height = last - j + rows.size();
        blocks.push_back({j, width, height - width, Word(row.size()), Word(square), height});
        for (Word i = j += width; i < last; ++i) row.push_back(i);
        row.insert(row.end(), rows.begin(), rows.end());
        square += Size(width) * height;
      }
      tasks.back().thick += clique.is_thin, tasks.back().last = blocks.size();
    }
    const Word top = n - sparse;
    require(square + Size(top) * top < Size(1) << 31, "a factor is too large");
    begin_task(tasks.empty() ? 0 : tasks.back().stage + 1);
    for (Word j = 0; j < top; j += kWidest) {
      const Word width = std::min(kWidest, top - j), start = row.size() + j + width;
      blocks.push_back(
          {sparse + j, width, top - j - width, start, Word(square) + j * (top + 1), top});
    }
    for (Word j = sparse; j < n; ++j) row.push_back(j);
    tasks.back().last = blocks.size();
    cliques_ = {}, borders_ = Words(), clique_of_ = Words(), cliques_.shrink_to_fit();
  }

  void begin_task(Word stage) {
    const Word next = blocks.size();
    tasks.push_back({stage, next, next, next});
  }

  const Ordered& matrix_;
  std::vector<Clique> cliques_;
  Words clique_of_, borders_, stages_;
};

}  // namespace engine
