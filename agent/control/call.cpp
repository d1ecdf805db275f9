#include "agent/control/call.hpp"

#include <nlohmann/json.hpp>

#include "common/os/unix_socket.hpp"
#include "common/text.hpp"

namespace vmroam {

bool Call::has(const char* name) const { return arguments_.contains(name); }
std::string Call::text(const char* name) const { return arguments_.value(name, ""); }
bool Call::flag(const char* name) const { return arguments_.value(name, false); }

std::vector<std::string> Call::texts(const char* name) const {
  const Json value = arguments_.value(name, Json::array());
  return value.is_array() ? value.get<std::vector<std::string>>() : std::vector{value.get<std::string>()};
}

uint64_t Call::number(const char* name, uint64_t fallback) const {
  const Json value = arguments_.value(name, Json(fallback));
  if (!value.is_number_unsigned()) fail(Failure::usage, "'{}' takes a whole number, from 0 up.", name);
  return value.get<uint64_t>();
}

VmId Call::vm() const {
  const std::string typed = text("vm");
  const std::string name = typed.substr(0, typed.find('@'));
  if (const VmId found = vms.find(name); found != VmId::none) return found;
  std::vector<std::string> names;
  for (const VmId known : vms.ids()) names.push_back(vms.name_of(known));
  fail("there is no VM named '{}'.{} 'vmctl list' shows those that there are.", name.substr(0, 100),
       suggestion(name, names));
}

std::string Call::point() const {
  const std::string typed = text("vm");
  return typed.substr(std::min(typed.size(), typed.find('@') + (typed.find('@') == std::string::npos ? 0 : 1)));
}

MachineId Call::peer(const char* argument) const {
  const std::string name = text(argument);
  std::vector<std::string> names;
  for (const Member& known : fleet.machines()) {
    if (known.name == name) return known.id;
    names.push_back(known.name);
  }
  fail("there is no machine named '{}'.{} 'vmctl peers' shows those that there are.", name.substr(0, 100),
       suggestion(name, names));
}

void Call::require_wanted() const {
  if (has_hung_up(client_.fd())) fail("the command was interrupted.");
}

void Call::notice(const std::string& text) { client_.send({{"notice", text}}); }

void Call::progress(const std::string& label, uint64_t done, uint64_t total) {
  if (real_now() < next_progress_) return;
  next_progress_ = real_now() + 100ms;
  require_wanted();
  client_.send({{"progress", {{"label", label}, {"done", done}, {"total", total}}}});
}

void Call::confirm(const std::string& question, Failure refusal) {
  client_.send({{"confirm", question}});
  const Json answer = client_.receive(kKiB);
  if (answer.is_null() || !answer.value("yes", false))
    fail(refusal, "{} Nothing was done. To go ahead, add --yes.", question);
}

bool Call::offer(const std::string& question) {
  client_.send({{"confirm", question}, {"needs_force", true}});
  const Json answer = client_.receive(kKiB);
  return !answer.is_null() && answer.value("yes", false);
}

}  // namespace vmroam
