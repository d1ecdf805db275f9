// Range maps, their differences and their pages, beside plain arrays.
#include <doctest/doctest.h>

#include <thread>

#include "common/model/map_difference.hpp"
#include "common/model/tree_pages.hpp"
#include "tests/support/random.hpp"

namespace vmroam::testing {
namespace {

struct Offset {
  uint64_t at = 0;

  auto operator<=>(const Offset&) const = default;
  Offset advanced(Sector sectors) const { return {at + sectors}; }
  std::array<uint64_t, 1> columns() const { return {at}; }
  static Offset from_columns(const uint64_t* columns) { return {*columns}; }
};

using OffsetMap = RangeMap<Offset, Offset>;
// Two spaces of so many sectors, one after the other. It is enough for a tree of three levels.
constexpr Sector kSpan = 20'000;
using Flat = std::vector<uint64_t>;

void paint(const OffsetMap::Entry& entry, Flat& flat) {
  for (Sector at = entry.range.start; at < entry.range.end; ++at)
    flat[entry.space.at * kSpan + at] = entry.value_at(at).at;
}

Flat flattened(const OffsetMap& map) {
  Flat flat(2 * kSpan);
  MapTotals totals;
  size_t unjoined = 0;
  OffsetMap::Entry last{};
  map.visit_all([&](const OffsetMap::Entry& entry) {
    paint(entry, flat);
    totals.sectors += entry.range.sectors();
    ++totals.entries;
    if (last.space == entry.space && last.range.end == entry.range.start &&
        last.value_at(last.range.end) == entry.value)
      ++unjoined;
    last = entry;
  });
  REQUIRE(unjoined == 0);
  REQUIRE(totals.sectors * kSectorBytes == map.bytes());
  REQUIRE(totals.entries == map.size());
  return flat;
}

void change_at_random(Random& random, OffsetMap& map, Flat& flat, Sector longest) {
  const Offset space{random.below(2)};
  const Sector start = random.below(kSpan);
  const SectorRange range{start, std::min(kSpan, start + random.between(1, longest))};
  const uint64_t value = random.percent(20) ? 0 : start + (random.between(1, 3) << 15 * random.between(1, 4));
  value == 0 ? map.erase(range, space) : map.assign(range, {value}, space);
  for (Sector at = range.start; at < range.end; ++at) flat[space.at * kSpan + at] = value == 0 ? 0 : value + at - start;
}

struct PagesInMemory final : TreePages::File {
  Bytes read(uint64_t id) override {
    const Lock lock(mutex);
    ++reads;
    return pages.at(id);
  }
  void write(const std::vector<TreePages::Page>& written) override {
    const Lock lock(mutex);
    for (const TreePages::Page& page : written) pages[page.id] = page.bytes;
  }
  void keep_only(const PageSet& used) {
    const Lock lock(mutex);
    std::erase_if(pages, [&](const auto& page) { return !used.contains(page.first); });
  }

  Mutex mutex;
  std::map<uint64_t, Bytes> pages;
  size_t reads = 0;
};

Version version_at(uint64_t sequence) { return {{MachineId{1}, 1}, sequence}; }

ExtentMap striped(Sector extents) {
  ExtentMap map;
  for (Sector at = 0; at < 2 * extents; at += 2) map.assign({at, at + 1}, version_at(1));
  return map;
}

std::vector<Piece> listed(const ExtentMap& map) {
  std::vector<Piece> pieces;
  map.visit_all([&](const Extent& extent) { pieces.push_back({extent.value, extent.range}); });
  return pieces;
}

TEST_CASE("a range map matches a flat array and its copies never change, also with most of them on disk") {
  for (uint64_t seed = 0; seed < 4; ++seed) {
    Random random(seed);
    const auto file = std::make_shared<PagesInMemory>();
    const auto pages = std::make_shared<TreePages>(file, 0, 16 * kKiB);
    OffsetMap map;
    Flat flat = flattened(map);
    std::vector<std::pair<OffsetMap, Flat>> copies;
    size_t height = 0;
    for (int step = 1; step <= 16'000; ++step) {
      change_at_random(random, map, flat, step > 12'000 && step % 200 == 0 ? kSpan : 3);
      if (step % 1500 != 0) continue;
      copies.emplace_back(map, flat);
      height = std::max(height, map.tree().shared_root()->level());
      if (random.percent(30)) copies.erase(copies.begin());
      if (seed % 2 == 0) continue;
      pages->save({map.tree().shared_root()});
      file->keep_only(pages->pages_in_use());
    }
    CHECK(height == 2);
    CHECK((file->reads != 0) == (seed % 2 != 0));
    CHECK(flattened(map) == flat);
    for (const auto& [copy, then] : copies) {
      CHECK(flattened(copy) == then);
      Flat differing(flat.size());
      Flat expected = then;
      copy.visit_not_in(map, [&](const OffsetMap::Entry& entry) { paint(entry, differing); });
      for (size_t at = 0; at < flat.size(); ++at) expected[at] = then[at] == flat[at] ? 0 : then[at];
      CHECK(differing == expected);
    }
  }
}

TEST_CASE("finding what changed reads little more than that, and a saved change writes little more") {
  const auto file = std::make_shared<PagesInMemory>();
  const auto pages = std::make_shared<TreePages>(file, 0, 0);
  const ExtentMap old = striped(50'000);
  pages->save({old.tree().shared_root()});
  const size_t whole = file->pages.size();
  ExtentMap next = old;
  next.assign({5001, 5004}, version_at(2));
  pages->save({next.tree().shared_root()});
  CHECK(file->pages.size() == whole + 3);

  file->reads = 0;
  const std::vector<Piece> changes{{version_at(2), {5001, 5004}}};
  CHECK(extents_after(next, 1, 0).extents == changes);
  CHECK(difference_from(old, next, 0).extents == changes);
  CHECK(difference_from(next, old, 0).cleared == std::vector<SectorRange>{{5001, 5002}, {5003, 5004}});
  CHECK(file->reads < whole / 4);
}

TEST_CASE("the parts of a difference turn one map into another, also from an ancestor of its base") {
  for (uint64_t seed = 0; seed < 3; ++seed) {
    Random random(seed);
    const auto write = [&](ExtentMap map, uint64_t sequence, size_t count) {
      for (; count > 0; --count) {
        const Sector start = random.below(200'000);
        map.assign({start, start + random.between(1, 3)},
                   random.percent(10) ? zeroes_at(sequence) : version_at(sequence));
      }
      return map;
    };
    const ExtentMap snapshot = write({}, 1, 5000);
    const ExtentMap known = write(snapshot, 2, seed == 0 ? 10 : 12'000);
    const ExtentMap base = write(known, 3, seed == 1 ? 10 : 12'000);
    const ExtentMap restored = write(snapshot, 5, 100);

    ExtentMap theirs = known;
    size_t parts = 0;
    for (Sector from = 0; parts == 0 || from != 0; ++parts) {
      const MapDifference part = difference_from(base, restored, from, 2);
      part.apply_to(theirs);
      from = part.next;
    }
    CHECK(parts > 1);
    CHECK(listed(theirs) == listed(restored));
    CHECK(data_bytes(theirs) == data_bytes(restored));
    CHECK(data_bytes(theirs) < theirs.bytes());
    for_each_part(base, restored, [&](const MapDifference& part) { part.apply_to(theirs); });
    CHECK(listed(theirs) == listed(base));
  }
}

TEST_CASE("maps are read on other threads while their pages are saved, dropped and collected") {
  const auto file = std::make_shared<PagesInMemory>();
  const auto pages = std::make_shared<TreePages>(file, 0, 32 * kKiB);
  ExtentMap map = striped(10'000);
  Random random(1);
  for (uint64_t round = 2; round < 12; ++round) {
    std::array<uint64_t, 2> bytes{};
    std::vector<std::thread> readers;
    for (uint64_t& sum : bytes)
      readers.emplace_back(
          [&sum, copy = map] { copy.visit_all([&](const Extent& extent) { sum += extent.range.bytes(); }); });
    for (int count = 0; count < 100; ++count) {
      const Sector at = 2 * random.below(10'000);
      map.assign({at, at + 1}, version_at(round));
    }
    pages->save({map.tree().shared_root()});
    file->keep_only(pages->pages_in_use());
    for (std::thread& reader : readers) reader.join();
    CHECK(bytes == std::array{10'000 * kSectorBytes, 10'000 * kSectorBytes});
  }
}

}  // namespace
}  // namespace vmroam::testing
