#include "agent/control/server.hpp"

#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"

namespace vmroam {
namespace {

constexpr size_t kMaxRequestBytes = 8 * kMiB;

Json error_message(const Error& error) {
  return {{"error", {{"status", static_cast<int>(error.failure())}, {"message", error.what()}}}};
}

Json run(const CommandParts& parts, JsonLines& client, const Json& request) {
  using namespace commands;
  static const std::map<std::string, Json (*)(Call&)> kCommands = {
      {"hello", hello},
      {"down", down},
      {"doctor", doctor},
      {"reload", reload},
      {"invite", invite},
      {"peers", peers},
      {"peer set", peer_set},
      {"peer remove", peer_remove},
      {"create", create},
      {"import", import_vm},
      {"export", export_vm},
      {"resume", resume},
      {"stop", stop},
      {"attach", attach},
      {"detach", detach},
      {"sync", commands::sync},
      {"set", set},
      {"delete", delete_vm},
      {"undelete", undelete},
      {"prepare rejoin", prepare_rejoin},
      {"list", list},
      {"status", status},
      {"blocks", blocks},
      {"suspend", suspend},
      {"definition", definition},
      {"edit", edit},
      {"rename", commands::rename},
      {"disk list", disk_list},
      {"disk add", disk_add},
      {"disk remove", disk_remove},
      {"hook", hook},
      {"offline", offline},
      {"online", online},
      {"clone", commands::clone},
      {"verify", verify},
      {"prepare config", prepare_config},
      {"adopt directory", adopt_directory},
      {"snapshot create", snapshot_create},
      {"snapshot list", snapshot_list},
      {"snapshot restore", snapshot_restore},
      {"snapshot delete", snapshot_delete},
      {"branch list", branch_list},
      {"branch adopt", branch_adopt},
      {"branch delete", branch_delete},
      {"vault add", vault_add},
      {"vault join", vault_join},
      {"vault list", vault_list},
      {"vault set", vault_set},
      {"vault check", vault_check},
      {"vault collect", vault_collect},
      {"vault forget", vault_forget},
      {"vault remove", vault_remove},
  };
  const auto command = kCommands.find(request.value("command", ""));
  if (request.value("version", Json(0U)) > Json(kControlVersion) || command == kCommands.end()) {
    fail("the running agent is older than this vmctl. Restart it: vmctl down && vmctl up");
  }
  const Json arguments = request.value("arguments", Json::object());
  Call call(parts, client, arguments);
  return command->second(call);
}

}  // namespace

std::string too_many_commands() {
  const Error refusal(
      Failure::failed,
      fmt::format("{} commands are running on this machine, which is the limit. Try again when one has ended.",
                  kMaxControlConnections));
  return json_text(error_message(refusal)) + "\n";
}

void serve_control(int fd, const CommandParts& parts) {
  JsonLines client(fd);
  const Outcome error = attempt([&] {
    const Json request = client.receive(kMaxRequestBytes);
    if (!request.is_null()) client.send({{"result", run(parts, client, request)}});
  });
  if (error) client.send(error_message(*error));
}

}  // namespace vmroam
