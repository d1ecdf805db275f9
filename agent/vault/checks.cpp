#include "agent/vault/checks.hpp"

namespace vmroam::vault {
namespace {

constexpr uint64_t kCheckReadBytes = 8 * kMiB;

void check_log(Objects& objects, const Survey& survey, Checked& checked) {
  checked.unreadable = survey.unreadable;
  std::erase_if(checked.unreadable, [](const auto& entry) { return entry.first.kind == Kind::pack; });
  for (const auto& listed : survey.log) {
    const ObjectName& name = listed.first;
    if (name.kind == Kind::vault) continue;
    checked.read_bytes += listed.second;
    const Outcome error = attempt([&] {
      if (!objects.mend(name, listed.second)) return;
      checked.mended.push_back(name);
      checked.unreadable.erase(name);
    });
    if (error && !is_about_contents(*error)) throw Error(*error);
    if (error) checked.unreadable.insert_or_assign(name, *error);
  }
}

}  // namespace

Checked check(Session& session) {
  Objects& objects = session.objects();
  const SurveyPtr survey = session.look(std::nullopt, Depth::thorough);
  Checked checked;
  check_log(objects, *survey, checked);
  Notice notice{objects.wall_time()};
  for (const SurveyedPack& each : survey->packs) {
    const Pack& pack = *each.pack;
    if (pack.is_overlay()) continue;
    for (uint32_t first = 0; first < pack.frames(); first += pack.frames_for(first, kCheckReadBytes)) {
      session.progress(checked.read_bytes + pack.frame(first).offset, survey->size_bytes);
      const auto frames = read_frames(objects, pack, first, pack.frames_for(first, kCheckReadBytes));
      for (uint32_t index = 0; frames && index < frames->size(); ++index) {
        if (!(*frames)[index].empty()) continue;
        notice.damaged[pack.id].insert(first + index);
        checked.damaged_bytes += pack.frame(first + index).data_bytes();
      }
    }
    checked.read_bytes += pack.size_bytes;
  }
  std::optional<ObjectName> written;
  if (!notice.damaged.empty()) written = objects.write(Kind::notice, notice.encode());
  for (const auto& [id, earlier] : survey->notices) {
    if (earlier.damaged.empty() || !earlier.doomed.empty()) continue;
    // It may be the only sign that a collection has taken place.
    if (!written) written = objects.write(Kind::notice, notice.encode());
    objects.remove({Kind::notice, id});
  }
  const SurveyPtr after = session.look(written, Depth::thorough);
  for (const auto& [id, point] : after->points)
    checked.mapless_points += !after->find(point.key())->has_map && !after->doomed.contains(point.name) ? 1 : 0;
  return checked;
}

}  // namespace vmroam::vault
