// Inserts targets into chosen points' lists of nearest neighbours. Each vector lane holds one point's
// list, so that inserting a target needs no branch for each point.
#include <limits>

#include "distances.h"
#include "parallel.h"

namespace gs {
namespace {

// Up to this many targets for a vector of points are inserted one by one, which spares loading the lists.
constexpr i64 kFewRivals = 16;

// Holds the lists of one vector of points. A new entry is a target's index. An entry that was already
// listed is the bitwise complement of its position in the old list.
template <class T> class Lists {
  static constexpr i64 lanes = kVectorBytes / sizeof(T);
  using Vector = typename VectorOf<T, lanes>::type;
  using Index = std::conditional_t<sizeof(T) == 4, i32, i64>;
  using Indices = typename VectorOf<Index, lanes>::type;

 public:
  explicit Lists(i64 k) : k_(k), squares_(k), entries_(k), named_(k) {}

  void load(const T* squares, const i64* rows, i64 count) {
    for (i64 place = 0; place < k_; ++place) {
      squares_[place] = Vector{}, entries_[place] = Indices{} + Index(~place);
      for (i64 p = 0; p < count; ++p) squares_[place][p] = squares[rows[p] * k_ + place];
    }
  }

  Vector worst() const { return squares_[k_ - 1]; }

  // Inserts a target into every list in which it belongs. Equal distances keep their order of arrival.
  void enter(Vector offered, i64 target) {
    const Indices entry = Indices{} + Index(target);
    for (i64 place = k_ - 1; place >= 0; --place) {
      const Vector own = squares_[place], above = place ? squares_[place - 1] : Vector{} - 1;
      entries_[place] = offered < above ? entries_[std::max<i64>(place - 1, 0)] : offered < own ? entry : entries_[place];
      squares_[place] = offered < above ? above : offered < own ? offered : own;
    }
  }

  void store(i64* indices, T* squares, const i64* rows, i64 count, const i64* numbers) {
    for (i64 p = 0; p < count; ++p) {
      if (entries_[k_ - 1][p] == ~(k_ - 1)) continue;
      i64* list = indices + rows[p] * k_;
      for (i64 place = 0; place < k_; ++place) {
        const i64 entry = entries_[place][p];
        named_[place] = entry < 0 ? list[~entry] : numbers[entry];
        squares[rows[p] * k_ + place] = squares_[place][p];
      }
      std::copy_n(named_.data(), k_, list);
    }
  }

 private:
  i64 k_;
  Scratch<Vector> squares_;
  Scratch<Indices> entries_;
  Scratch<i64> named_;
};

// Finds the targets whose products could put them on any lane's list, and returns how many there are. It
// gives up, and returns more than `most`, once they are that many.
template <class T> i64 find_rivals(const T* products, i64 stride, const T* norms, i64 count, Wide<T> limits, i64 most, i64* rivals) {
  constexpr i64 group = 4;
  const auto scores = [=](i64 j) { return load(products + j * stride) + norms[j]; };
  i64 found = 0;
  for (i64 top = 0; top < count && found <= most; top += group) {
    if (top + group <= count) {
      Wide<T> least = scores(top);
      GS_UNROLL for (i64 j = 1; j < group; ++j) least = scores(top + j) < least ? scores(top + j) : least;
      if (!any(least <= limits)) [[likely]] continue;
    }
    for (i64 j = top; j < std::min(top + group, count); ++j) rivals[found] = j, found += any(scores(j) <= limits);
  }
  return found;
}

// Inserts a target into one point's list, after any at an equal distance.
template <class T> void insert(i64* indices, T* squares, i64 k, i64 number, T square) {
  i64 place = k - 1;
  if (!(square < squares[place])) return;
  for (; place > 0 && square < squares[place - 1]; --place) squares[place] = squares[place - 1], indices[place] = indices[place - 1];
  squares[place] = square, indices[place] = number;
}

// Updates the given rows of `indices` and `squares`, each point's nearest targets so far and their
// squared distances. Target j is listed as numbers[j]. With skip_own, no row lists its own number.
template <class T>
void shortlist(const Strided<T>& points, const In<T>& given, const In<i64>& rows,
               const In<i64>& numbers, bool skip_own, const Out<i64>& indices, const Out<T>& squares, int threads) {
  constexpr i64 P = kPoints<T>, lanes = kVectorBytes / sizeof(T), run = 4 * kTargetRun;
  using Vector = typename VectorOf<T, lanes>::type;
  const Checks check("shortlist", threads);
  const auto targets = DenseBlock<T>::checked_targets(check, points, given, threads);
  check.shape("rows", rows, {kAny});
  check.shape("numbers", numbers, {targets.count});
  check.shape("indices", indices, {length(points), kAny});
  check.shape("squares", squares, {length(points), length(indices, 1)});
  if (!indices.size()) return;
  const i64 n = rows.size(), *number = numbers.data(), k = length(indices, 1);
  const std::vector<T> target_norms(targets.norms, targets.norms + targets.count);
  // In few dimensions the lists take the time, and not the products, so part of a block does as well.
  const i64 grain = grain_for(n, targets.count * (targets.dims + 64), targets.dims < 32 ? lanes : P, 2 * kManyTasks);
  parallel_ranges(threads, n, grain, [&](i64 begin, i64 end) {
    DenseBlock<T> block(points, targets);
    Lists<T> lists(k);
    const Scratch<T> products(run * P);
    for (i64 first = begin; first < end; first += P) {
      const i64 count = std::min(P, end - first), *own = rows.data() + first;
      block.load_rows(own, count, end - first - count);
      for (i64 p = 0; p < count; ++p) prefetch(squares.data() + own[p] * k + k - 1);
      for (i64 top = 0; top < targets.count; top += run) {
        checkpoint();
        const i64 stop = std::min(top + run, targets.count);
        block.products(top, stop - top, products.data());
        for (i64 p = 0; p < count; p += lanes) {
          const i64 live = std::min(lanes, count - p);
          const Vector norms = load(block.norms + p), doubtful = kDoubtful<T> * norms;
          const auto distances = [&](i64 j) {
            Vector offered = load(&products[(j - top) * block.width + p]) + (target_norms[j] + norms);
            if (any(offered <= doubtful))  // A point's distance to itself always lands here.
              for (i64 lane = 0; lane < lanes; ++lane)
                if (offered[lane] <= doubtful[lane])
                  offered[lane] = lane >= live || (skip_own && own[p + lane] == number[j])
                                      ? std::numeric_limits<T>::infinity() : block.exact(p + lane, j);
            return offered;
          };
          if (!top) block.prefetch_ahead(p, lanes);
          Vector worst = {};
          for (i64 lane = 0; lane < live; ++lane) worst[lane] = squares.data()[own[p + lane] * k + k - 1];
          // The limits are a little loose, since their sums round differently.
          const Vector limits = (worst > doubtful ? worst : doubtful) * T(1.001) - norms * (1 - 8 * std::numeric_limits<T>::epsilon());
          i64 rivals[kFewRivals + 8];
          const i64 found = find_rivals(&products[p], block.width, &target_norms[top], stop - top, limits, kFewRivals, rivals);
          if (found <= kFewRivals) {
            for (i64 r = 0; r < found; ++r) {
              const Vector offered = distances(top + rivals[r]);
              for (i64 lane = 0; lane < live; ++lane)
                if (offered[lane] < worst[lane])
                  insert(indices.data() + own[p + lane] * k, squares.data() + own[p + lane] * k, k, number[top + rivals[r]], T(offered[lane]));
            }
            continue;
          }
          lists.load(squares.data(), own + p, live);
          for (i64 j = top; j < stop; ++j)
            if (const Vector offered = distances(j); any(offered < lists.worst())) lists.enter(offered, j);
          lists.store(indices.data(), squares.data(), own + p, live, number);
        }
      }
    }
  });
}

}  // namespace

void bind_shortlist(nb::module_& module) { GS_DEF_FLOATS(module, shortlist); }

}  // namespace gs
