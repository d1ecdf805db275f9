// Decides when a VM's changes go to a vault, and which of its backups stay there.
#pragma once

#include <array>
#include <set>
#include <string>
#include <vector>

#include "common/model/records.hpp"

namespace vmroam {

// For how many hours, days, weeks, months and years the newest backup of each stays. Only those that have a backup
// count, so neither a long absence nor a wrong clock empties a vault. Unless all are 0, the newest few stay too.
struct KeepRule {
  std::array<uint32_t, 5> counts{24, 7, 4, 6, 0};

  auto operator<=>(const KeepRule&) const = default;
  // Parses a rule such as "7d,4w,6m", or "none". Bad input throws a usage error.
  static KeepRule parse(std::string_view text);
  std::string text() const;
  // Returns those of `times` whose backups stay.
  std::set<WallTime> kept(const std::set<WallTime>& times) const;
};

constexpr uint32_t kMaxKeepCount = 100;

// One machine's view of one VM of which a vault lacks the last changes.
struct VaultLag {
  bool is_in_use = false;
  PowerState power = PowerState::usual;
  Duration since_last_change{};
  Duration since_last_upload{};
  Duration behind_for{};
  Duration max_lag{};
};

// Returns how long it is until those changes should be uploaded, or zero if they should now.
Duration upload_due_in(const VaultLag& lag);

}  // namespace vmroam
