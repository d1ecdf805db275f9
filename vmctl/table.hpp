// Lays out text in columns that line up.
#pragma once

#include <algorithm>
#include <string>
#include <vector>

namespace vmroam {

class Table {
 public:
  void add(std::vector<std::string> row) { rows_.push_back(std::move(row)); }

  // Returns a line for each row, with two spaces between the columns.
  std::string text(const std::string& indent = "") const {
    std::vector<size_t> widths;
    for (const std::vector<std::string>& row : rows_) {
      widths.resize(std::max(widths.size(), row.size()));
      for (size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], row[i].size());
    }
    std::string result;
    for (const std::vector<std::string>& row : rows_) {
      std::string line = indent;
      for (size_t i = 0; i < row.size(); ++i) line += row[i] + std::string(widths[i] + 2 - row[i].size(), ' ');
      result += line.substr(0, line.find_last_not_of(' ') + 1) + "\n";
    }
    return result;
  }

 private:
  std::vector<std::vector<std::string>> rows_;
};

}  // namespace vmroam
