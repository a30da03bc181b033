// Parses a block of delimited text in one pass, if every line of it is regular.
//
// A regular line has exactly the expected cells, and a plain finite number wherever one is wanted. On
// anything else the kernel gives up, and leaves the block to io/parser.py, which can name the fault.
#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <cstdlib>
#include <cstring>
#include <string_view>
#include <vector>

#include "binding.h"
#include "checkpoint.h"

namespace gs {
namespace {

using u8 = std::uint8_t;
using u64 = std::uint64_t;

// These powers of ten are exact in a double, as are integers up to 2^53. One product or quotient of the
// two is therefore correctly rounded (Clinger 1990).
constexpr double kPowers[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                              1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
constexpr i64 kLongestNumber = 63;

bool is_digit(char c) { return u8(c - '0') < 10; }

const char* append_digits(const char* p, u64& value) {
  for (; is_digit(*p); ++p) value = 10 * value + (*p - '0');
  return p;
}

// Converts an unsigned number of valid form with the standard library, and returns whether it is in range.
bool convert_slowly(const char* begin, const char* end, double& value) {
  char copy[kLongestNumber + 1];
  char* stop = std::replace_copy(begin, end, copy, ',', '.');
#ifdef __cpp_lib_to_chars
  return std::from_chars(copy, stop, value).ec == std::errc();
#else
  *stop = 0;
  char* reached;
  value = std::strtod(copy, &reached);
  return reached == stop && std::isfinite(value);  // A locale with decimal commas stops it short.
#endif
}

// Each of the next three functions reads a value at p, and returns its end, or null if there is none.

inline const char* read_number(const char* p, bool point, bool comma, double& value) {
  const bool negative = *p == '-';
  const char* begin = p += negative | (*p == '+');
  u64 mantissa = 0;
  p = append_digits(p, mantissa);
  i64 digits = p - begin, exponent = 0;
  if ((point && *p == '.') || (comma && *p == ',')) {
    const char* fraction = p + 1;
    p = append_digits(fraction, mantissa);
    digits += p - fraction;
    exponent = fraction - p;
  }
  if (!digits) return nullptr;
  if ((*p | 0x20) == 'e') {
    const char* first = p + 1 + (p[1] == '-' || p[1] == '+');
    u64 power = 0;
    p = append_digits(first, power);
    if (p == first || p - first > 4) return nullptr;
    exponent += first[-1] == '-' ? -i64(power) : i64(power);
  }
  if (digits <= 19 && mantissa <= u64(1) << 53 && std::abs(exponent) <= 22) [[likely]]
    value = exponent < 0 ? i64(mantissa) / kPowers[-exponent] : i64(mantissa) * kPowers[exponent];
  else if (p - begin > kLongestNumber || !convert_slowly(begin, p, value))
    return nullptr;
  value *= 1 - 2 * negative;
  return p;
}

// Takes an integer only as Python prints it, because a name such as 007 or +7 is not the name 7.
inline const char* read_integer(const char* p, i64& value) {
  const bool negative = *p == '-';
  const char* begin = p += negative;
  u64 magnitude = 0;
  p = append_digits(p, magnitude);
  if (p == begin || p - begin > 18 || (*begin == '0' && (negative || p - begin > 1))) return nullptr;
  value = negative ? -i64(magnitude) : i64(magnitude);
  return p;
}

const char* read_flag(const char* p, double& value) {
  for (const std::string_view word : {"false", "true"}) {
    std::size_t same = 0;
    while (same < word.size() && (p[same] | 0x20) == word[same]) ++same;
    if (same < word.size()) continue;
    value = word == "true";
    return p + same;
  }
  return nullptr;
}

// The place of a cell's text. If it was quoted, each quotation mark within it is doubled.
struct Span {
  i32 start;
  unsigned size : 31, quoted : 1;
};

// Walks through the cells of a text that ends in a line feed. A space as the delimiter means any run of
// spaces and tabs.
class Cursor {
 public:
  Cursor(const char* text, char delimiter) : p(text), text_(text), delimiter_(delimiter), spaced_(delimiter == ' ') {
    padding_[' '] = true;
    padding_['\t'] = delimiter != '\t';
    for (int c = 0; c < ' '; ++c) ends_text_[c] = true;
    ends_text_[u8(delimiter)] = true;
  }

  void skip_padding() {
    while (padding_[u8(*p)]) ++p;
  }

  // Moves past a cell's text, and returns false if its quotes do not close on this line.
  bool read_text(Span& span) {
    const bool quoted = *p == '"';
    const char *begin = p + quoted, *end = begin;
    if (quoted) {
      for (; *end != '"' || end[1] == '"'; end += 1 + (*end == '"'))
        if (u8(*end) < ' ') return false;
    } else {
      while (!ends_text_[u8(*end)]) ++end;
      if (spaced_ && begin == end) return false;
    }
    p = end + quoted;
    while (begin < end && *begin == ' ') ++begin;
    while (begin < end && end[-1] == ' ') --end;
    span = {i32(begin - text_), unsigned(end - begin), quoted};
    return true;
  }

  // Moves past the delimiter or the line feed that must follow a cell, and returns whether it does.
  bool end_cell(bool is_last) {
    const char expected = is_last ? '\n' : delimiter_;
    if (*p != expected) [[unlikely]] {
      if (spaced_ && !is_last) return *p == '\t';
      skip_padding();
      if (*p != expected) return false;
    }
    ++p;
    return true;
  }

  const char* p;

 private:
  const char* const text_;
  const char delimiter_;
  const bool spaced_;
  std::array<bool, 256> padding_{}, ends_text_{};
};

enum Kind : u8 { kSkipped, kNumber, kFlag, kInteger, kText };

struct Role {
  Kind kind = kSkipped;
  i32 slot = 0;
};

// Copies the spans one after another, as an Arrow array of strings holds them. Both buffers have `size` bytes.
void copy_spans(const std::vector<Span>& spans, const char* text, i64 size, i32* bounds, char* characters) {
  constexpr i64 kShort = 16;  // A copy of this fixed size is one instruction, and the next span overwrites the excess.
  i32 filled = *bounds++ = 0;
  for (const Span span : spans) {
    const char* from = text + span.start;
    if (span.quoted) {
      for (const char* end = from + span.size; from < end; from += 1 + (*from == '"')) characters[filled++] = *from;
    } else {
      if (span.size <= kShort && std::max(span.start, filled) + kShort <= size)
        std::memcpy(characters + filled, from, kShort);
      else
        std::memcpy(characters + filled, from, span.size);
      filled += span.size;
    }
    *bounds++ = filled;
  }
}

// Fills the outputs from the lines of `text`, and returns whether they all were regular.
//
// `columns` lists the columns of `numbers`, then of `integers`, and then of text. `flags` marks the numbers
// that may be written as true or false. The cells of text go to `characters`, column after column, and
// `bounds` gives their bounds. `point` and `comma` say which decimal marks are allowed.
bool parse_cells(const In<u8>& text, i64 width, i64 delimiter, bool point, bool comma, i64 longest_cell,
                 const In<i64>& columns, const In<bool>& flags, const Out<double>& numbers,
                 const Out<i64>& integers, const Out<i32>& bounds, const Out<u8>& characters) {
  const Checks checks("parse_cells");
  checks.shape("text", text, {kPositive});
  checks.shape("columns", columns, {kAny});
  checks.shape("flags", flags, {kAny});
  checks.shape("numbers", numbers, {kAny, length(flags)});
  const i64 rows = length(numbers), n_numbers = length(flags), size = length(text);
  checks.shape("integers", integers, {kAny, rows});
  const i64 n_integers = length(integers), n_texts = length(columns) - n_numbers - n_integers;
  checks.require(n_texts >= 0, "columns", "list those of the numbers and the integers");
  checks.shape("bounds", bounds, {n_texts * rows + 1});
  checks.shape("characters", characters, {size});
  checks.at_least("width", width, 1);
  checks.require(text.data()[size - 1] == '\n' && size <= INT32_MAX, "text", "end in a line feed within 2 GB");
  checks.require(0 < delimiter && delimiter < 128 && delimiter != '\n', "delimiter", "be ASCII within a line");

  std::vector<Role> roles(width);
  for (i64 place = 0; place < length(columns); ++place) {
    const i64 column = columns.data()[place], name = place - n_numbers;
    checks.require(0 <= column && column < width, "columns", "lie within the width");
    if (roles[column].kind != kSkipped) return false;
    roles[column] = name < 0            ? Role{flags.data()[place] ? kFlag : kNumber, i32(place)}
                    : name < n_integers ? Role{kInteger, i32(name)}
                                        : Role{kText, i32(name - n_integers)};
  }

  const char *start = reinterpret_cast<const char*>(text.data()), *stop = start + size;
  Cursor cursor(start, char(delimiter));
  std::vector<Span> spans(n_texts * rows);
  WorkCounter work;
  for (i64 row = 0; row < rows; ++row) {
    work.add(width);
    if (cursor.p == stop) return false;
    double* row_numbers = numbers.data() + row * n_numbers;
    for (i64 column = 0; column < width; ++column) {
      const auto [kind, slot] = roles[column];
      cursor.skip_padding();
      if (kind == kSkipped || kind == kText) {
        Span span;
        if (!cursor.read_text(span) || span.size > longest_cell) return false;
        if (kind == kText) spans[slot * rows + row] = span;
      } else {
        const bool quoted = *cursor.p == '"';
        const char *begin = cursor.p + quoted, *end;
        if (kind == kInteger) {
          end = read_integer(begin, integers.data()[slot * rows + row]);
        } else {
          end = read_number(begin, point, comma && (quoted || delimiter != ','), row_numbers[slot]);
          if (!end && kind == kFlag) end = read_flag(begin, row_numbers[slot]);
        }
        if (!end || (quoted && *end++ != '"')) return false;
        cursor.p = end;
      }
      if (!cursor.end_cell(column == width - 1)) return false;
    }
  }
  copy_spans(spans, start, size, bounds.data(), reinterpret_cast<char*>(characters.data()));
  return cursor.p == stop;
}

}  // namespace

void bind_parse_cells(nb::module_& module) { def(module, "parse_cells", parse_cells); }

}  // namespace gs
