#include "agent/control/repair_report.hpp"

#include <nlohmann/json.hpp>

#include "agent/control/describe.hpp"
#include "agent/repair.hpp"

namespace vmroam {

std::string repair_and_report(const Paths& paths) {
  Findings mended;
  const Identity identity = Identity::load(paths.agent_identity(), &mended);
  EventLoop loop;
  RepairResult result = repair_data(loop, real_file_system(), paths.data, identity, name_in);
  mended.merge(result.mended);
  Json damaged = Json::array();
  for (const RepairResult::Damage& damage : result.damaged) {
    for (Json range : describe_ranges(damage.pieces, damage.latest)) {
      range["vm"] = damage.vm;
      damaged.push_back(range);
    }
  }
  return json_text({{"mended_files", mended}, {"lost", result.lost}, {"damaged", damaged}});
}

}  // namespace vmroam
