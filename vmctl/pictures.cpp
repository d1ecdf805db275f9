#include "vmctl/pictures.hpp"

#include <fmt/core.h>

#include <bit>
#include <nlohmann/json.hpp>
#include <pugixml.hpp>
#include <sstream>

#include "common/model/ranges.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam {
namespace {

constexpr size_t kMapRows = 16;
constexpr size_t kLabelColumns = 10;
constexpr size_t kStripCells = 400;
// Okabe and Ito's, which the colour-blind can tell apart too, and the nearest that terminals have.
constexpr std::array kInks = {"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"};
constexpr std::array kTerminalInks = {34, 31, 32, 35, 33, 36};

// One stretch of the disk, as one machine has it.
struct Cell {
  std::optional<size_t> owner;  // of most of its data
  bool whole = true;
  bool operator==(const Cell&) const = default;
};

class Picture {
 public:
  explicit Picture(const Json& result) : result_(result), owners_(result.at("machines")) {
    // One that has been removed may still own blocks.
    for (const Json& range : result.at("ranges")) {
      if (std::ranges::count(owners_, range.at("owner").get<std::string>()) == 0) owners_.push_back(range["owner"]);
    }
  }

  const std::vector<std::string>& owners() const { return owners_; }
  uint64_t offset() const { return result_.at("offset"); }
  uint64_t length() const { return result_.at("length"); }
  std::string title() const {
    return fmt::format("{}, disk {}", result_.at("name").get<std::string>(), result_.at("disk").get<std::string>());
  }

  std::vector<Cell> cells(const std::string& machine, uint64_t cell_bytes) const {
    std::vector<Cell> cells(round_up(length(), cell_bytes) / cell_bytes);
    std::vector<std::vector<uint64_t>> owned(cells.size(), std::vector<uint64_t>(owners_.size()));
    for (const Json& range : result_.at("ranges")) {
      const auto owner =
          static_cast<size_t>(std::ranges::find(owners_, range["owner"].get<std::string>()) - owners_.begin());
      const bool held = holds(machine, range);
      const uint64_t start = range.at("offset");
      const SectorRange bytes =
          SectorRange{start, start + range.at("length").get<uint64_t>()}.clipped_to({offset(), offset() + length()});
      for_each_aligned({bytes.start - offset(), bytes.end - offset()}, cell_bytes, [&](SectorRange part) {
        const size_t index = part.start / cell_bytes;
        Cell& cell = cells[index];
        cell.whole = cell.whole && held;
        owned[index][owner] += part.end - part.start;
        if (!cell.owner || owned[index][owner] > owned[index][*cell.owner]) cell.owner = owner;
      });
    }
    return cells;
  }

  uint64_t bytes_where(const std::function<bool(const Json&)>& condition) const {
    uint64_t total = 0;
    for (const Json& range : result_.at("ranges")) total += condition(range) ? range.at("length").get<uint64_t>() : 0;
    return total;
  }

  static bool holds(const std::string& machine, const Json& range) {
    return std::count(range.at("holders").begin(), range["holders"].end(), machine) != 0;
  }

 private:
  const Json& result_;
  std::vector<std::string> owners_;
};

// Each gets the first letter of its name that is still free.
std::string letters_for(const std::vector<std::string>& names) {
  std::string letters;
  for (const std::string& name : names) {
    const std::string choices = lowercase(name) + "abcdefghijklmnopqrstuvwxyz?";
    letters += *std::ranges::find_if(
        choices, [&](char c) { return c == '?' || (c >= 'a' && c <= 'z' && letters.find(c) == std::string::npos); });
  }
  return letters;
}

pugi::xml_node add_element(pugi::xml_node parent, const char* name,
                           std::initializer_list<std::pair<const char*, Json>> attributes) {
  pugi::xml_node node = parent.append_child(name);
  for (const auto& [key, value] : attributes)
    node.append_attribute(key) = (value.is_string() ? value.get<std::string>() : value.dump()).c_str();
  return node;
}

void add_text(pugi::xml_node svg, size_t x, size_t y, const std::string& text, const char* anchor = "start") {
  add_element(svg, "text", {{"x", x}, {"y", y}, {"text-anchor", anchor}}).text() = printable(text).c_str();
}

// What a machine lacks is pale and low, so that it shows in grey too.
void add_cells(pugi::xml_node svg, size_t x, size_t y, size_t width, size_t height, const char* ink, bool whole) {
  const size_t top = whole ? 0 : height * 2 / 3;
  add_element(svg, "rect",
              {{"x", x},
               {"y", y + top},
               {"width", width},
               {"height", height - top},
               {"fill", ink},
               {"fill-opacity", whole ? 1 : 0.4}});
}

}  // namespace

std::string blocks_map(const Json& result, const Screen& screen) {
  const Picture picture(result);
  const std::string here = result.at("machine");
  const size_t columns = std::bit_floor(std::max<size_t>(screen.columns, kLabelColumns + 16) - kLabelColumns);
  const uint64_t cell_bytes =
      std::bit_ceil(std::max(kBlockBytes, round_up(picture.length(), columns * kMapRows) / (columns * kMapRows)));
  const std::string letters = letters_for(picture.owners());
  const auto drawn = [&](const Cell& cell) {
    if (!cell.owner) return std::string(".");
    const std::string letter(1,
                             cell.whole ? static_cast<char>(std::toupper(letters[*cell.owner])) : letters[*cell.owner]);
    const int ink = kTerminalInks.at(*cell.owner % kTerminalInks.size());
    return screen.colour ? fmt::format("\033[{}{}m{}\033[0m", cell.whole ? "7;" : "", ink, letter) : letter;
  };

  std::string out =
      printable(fmt::format("{}, on {}. A cell is {}.\n", picture.title(), here, format_size(cell_bytes)));
  const std::vector<Cell> cells = picture.cells(here, cell_bytes);
  for (size_t index = 0; index < cells.size(); ++index) {
    if (index % columns == 0)
      out += fmt::format("\n{:>{}} ", format_size(picture.offset() + index * cell_bytes), kLabelColumns - 1);
    out += drawn(cells[index]);
  }
  out += "\n\n";
  for (size_t owner = 0; owner < picture.owners().size(); ++owner) {
    const auto bytes = [&](bool held) {
      return picture.bytes_where([&](const Json& range) {
        return range["owner"] == picture.owners()[owner] && Picture::holds(here, range) == held;
      });
    };
    if (bytes(true) + bytes(false) == 0) continue;
    out +=
        fmt::format("  written on {}: {} here ({}), {} not yet ({})\n", printable(picture.owners()[owner]),
                    drawn({owner, true}), format_size(bytes(true)), drawn({owner, false}), format_size(bytes(false)));
  }
  return out + "  . no data\n";
}

std::string blocks_svg(const Json& result) {
  constexpr size_t kMargin = 20, kCellWidth = 2, kStripHeight = 30, kStripGap = 62, kLine = 22;
  constexpr size_t kWidth = 2 * kMargin + kStripCells * kCellWidth;
  const Picture picture(result);
  const uint64_t cell_bytes = std::max<uint64_t>(1, round_up(picture.length(), kStripCells) / kStripCells);
  const size_t height = 100 + result.at("machines").size() * kStripGap + picture.owners().size() * kLine;
  pugi::xml_document document;
  const pugi::xml_node svg = add_element(document, "svg",
                                         {{"xmlns", "http://www.w3.org/2000/svg"},
                                          {"width", kWidth},
                                          {"height", height},
                                          {"viewBox", fmt::format("0 0 {} {}", kWidth, height)},
                                          {"font-family", "sans-serif"},
                                          {"font-size", 14},
                                          {"fill", "#222"}});
  add_element(svg, "rect", {{"width", "100%"}, {"height", "100%"}, {"fill", "white"}});
  add_text(svg, kMargin, 28, picture.title());
  svg.last_child().append_attribute("font-weight") = "bold";

  size_t y = 62;
  const std::string total = format_size(picture.bytes_where([](const Json&) { return true; }));
  for (const Json& entry : result["machines"]) {
    const std::string machine = entry;
    const uint64_t held = picture.bytes_where([&](const Json& range) { return Picture::holds(machine, range); });
    add_text(svg, kMargin, y - 6, machine);
    add_text(svg, kWidth - kMargin, y - 6, fmt::format("has {} of {}", format_size(held), total), "end");
    add_cells(svg, kMargin, y, kStripCells * kCellWidth, kStripHeight, "#eee", true);
    const std::vector<Cell> cells = picture.cells(machine, cell_bytes);
    for (size_t start = 0, end = 0; start < cells.size(); start = end) {
      while (end < cells.size() && cells[end] == cells[start]) ++end;
      if (const Cell& cell = cells[start]; cell.owner)
        add_cells(svg, kMargin + start * kCellWidth, y, (end - start) * kCellWidth, kStripHeight,
                  kInks.at(*cell.owner % kInks.size()), cell.whole);
    }
    y += kStripGap;
  }
  add_text(svg, kMargin, y - 14, format_size(picture.offset()));
  add_text(svg, kWidth - kMargin, y - 14, format_size(picture.offset() + picture.length()), "end");

  const auto add_key = [&](size_t x, size_t top, const char* ink, bool whole, const std::string& text) {
    add_cells(svg, x, top, 28, 15, "#eee", true);
    add_cells(svg, x, top, 28, 15, ink, whole);
    add_text(svg, x + 36, top + 13, text);
  };
  add_key(kWidth - 200, y + 4, "#222", false, "not there yet");
  add_key(kWidth - 200, y + 4 + kLine, "#eee", true, "no data");
  for (size_t owner = 0; owner < picture.owners().size(); ++owner)
    add_key(kMargin, y + 4 + owner * kLine, kInks.at(owner % kInks.size()), true,
            "written on " + picture.owners()[owner]);
  std::ostringstream out;
  document.save(out, "  ");
  return out.str();
}

}  // namespace vmroam
