// Numbers names in the order in which they first occur, with a hash table that the caller keeps.
#include <algorithm>
#include <cstring>

#include "binding.h"
#include "checkpoint.h"
#include "simd.h"

namespace gs {
namespace {

using u8 = std::uint8_t;
using u64 = std::uint64_t;

// This many names go through each step together, so that their cache misses overlap.
constexpr i64 kBatch = 32;

u64 mixed(u64 word) {
  const __uint128_t product = __uint128_t(word) * 0x9e3779b97f4a7c15;
  return u64(product) ^ u64(product >> 64);
}

u64 word_at(const u8* bytes) {
  u64 word;
  std::memcpy(&word, bytes, 8);
  return word;
}

// Names are short, so two overlapping words usually cover one, and spare the call of memcmp.
bool are_equal(const u8* a, const u8* b, i64 size) {
  if (size < 8 || size > 16) return std::equal(a, a + size, b);
  return !((word_at(a) ^ word_at(b)) | (word_at(a + size - 8) ^ word_at(b + size - 8)));
}

u64 hash_of(const u8* name, i64 size) {
  u64 hash = mixed(size), word = 0;
  if (size < 8) {
    for (i64 i = 0; i < size; ++i) word = word << 8 | name[i];
  } else {
    for (i64 i = 0; i + 8 < size; i += 8) hash = mixed(hash ^ word_at(name + i));
    word = word_at(name + size - 8);
  }
  return mixed(mixed(hash ^ word));
}

// Writes each name's number, adds the new names to the `count` known ones, and returns the new count.
//
// Both sets of names are laid out as in Arrow, so `known_ends` begins with a zero. A slot is zero, or holds the
// upper half of a name's hash above its number plus one. There must be room for every name to be new. The
// names may be the known ones themselves, with a count of zero, which fills a new table.
i64 number_names(const In<i64>& offsets, const In<u8>& characters, i64 count, const Out<i64>& known_ends,
                 const Out<u8>& known_characters, const Out<u64>& slots, const Out<i32>& numbers) {
  const Checks checks("number_names");
  checks.shape("numbers", numbers, {kAny});
  checks.shape("offsets", offsets, {length(numbers) + 1});
  checks.shape("characters", characters, {kAny});
  checks.shape("known_ends", known_ends, {kPositive});
  checks.shape("known_characters", known_characters, {kAny});
  checks.shape("slots", slots, {kPositive});
  const i64 names = length(numbers), mask = length(slots) - 1, most = count + names;
  const i64* bounds = offsets.data();
  i64* known_bounds = known_ends.data();
  checks.at_least("count", count, 0);
  checks.offsets("offsets", offsets, length(characters));
  checks.require(!(mask & (mask + 1)) && most <= std::min<i64>(mask, INT32_MAX), "slots",
                 "be a power of two in number, and outnumber the names");
  checks.require(most < length(known_ends), "known_ends", "have room for all names");
  checks.require(known_bounds[count] + bounds[names] <= length(known_characters), "known_characters",
                 "have room for all names");

  u64* table = slots.data();
  u8* known = known_characters.data();
  WorkCounter work;
  for (i64 first = 0; first < names; first += kBatch) {
    work.add(kBatch);
    const i64 batch = std::min(kBatch, names - first);
    u64 hashes[kBatch];
    for (i64 b = 0; b < batch; ++b) {
      hashes[b] = hash_of(characters.data() + bounds[first + b], bounds[first + b + 1] - bounds[first + b]);
      prefetch(table + (hashes[b] & mask));
    }
    // The name in the first slot is nearly always the one to compare with.
    i32 likely[kBatch];
    for (i64 b = 0; b < batch; ++b) {
      likely[b] = std::max(i32(table[hashes[b] & mask]) - 1, 0);
      prefetch(known_bounds + likely[b]);
    }
    for (i64 b = 0; b < batch; ++b) prefetch(known + known_bounds[likely[b]]);
    for (i64 b = 0; b < batch; ++b) {
      const u8* name = characters.data() + bounds[first + b];
      const i64 size = bounds[first + b + 1] - bounds[first + b];
      for (i64 slot = hashes[b] & mask;; slot = (slot + 1) & mask) {
        if (!table[slot]) {
          if (size) std::memmove(known + known_bounds[count], name, size);
          known_bounds[count + 1] = known_bounds[count] + size;
          table[slot] = hashes[b] >> 32 << 32 | ++count;
        }
        if ((table[slot] ^ hashes[b]) >> 32) continue;
        const i32 number = i32(table[slot]) - 1;
        const i64 start = known_bounds[number];
        if (known_bounds[number + 1] - start != size || !are_equal(name, known + start, size)) continue;
        numbers.data()[first + b] = number;
        break;
      }
    }
  }
  return count;
}

}  // namespace

void bind_number_names(nb::module_& module) { def(module, "number_names", number_names); }

}  // namespace gs
