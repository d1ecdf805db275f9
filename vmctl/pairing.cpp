// `init`, `join` and `directory found`: giving this machine's daemons their keys and their place in a fleet.
#include <filesystem>
#include <nlohmann/json.hpp>

#include "common/config/config.hpp"
#include "common/fleet/identity.hpp"
#include "common/fleet/token.hpp"
#include "common/link/mesh.hpp"
#include "common/link/zmq_transport.hpp"
#include "common/os/event_loop.hpp"
#include "common/os/unix_socket.hpp"
#include "common/text.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"
#include "vmctl/machine.hpp"
#include "vmctl/service.hpp"
#include "vmctl/vaults.hpp"

namespace vmroam {
namespace {

namespace fs = std::filesystem;

constexpr Duration kJoinTimeout = 10s;

// Puts back what was there, unless told that all went well.
class Setup {
 public:
  explicit Setup(const Paths& paths) : paths_(paths) {
    if (Identity::exists(paths.agent_identity()))
      fail(
          "this machine is in a fleet already. 'vmctl up' starts it, and 'vmctl peers' shows the others. If it was "
          "removed, "
          "or is a copy of another, 'vmctl join TOKEN --again' makes it a new member. To begin "
          "anew, run 'vmctl down' and move {} away.",
          paths.data);
    if (fs::exists(paths.data + "/store"))
      fail("{} holds the data of an earlier fleet. Move it away first, or keep it: vmctl join TOKEN --again",
           paths.data);
    connect_unix(paths.control_socket());  // fails if the path is too long
    if (fs::exists(paths.config_file())) old_config_ = read_whole_file(paths.config_file(), kMiB);
    for (const std::string& path : {paths.config, paths.data, paths.state, paths.run, paths.used_mark()}) {
      if (!fs::exists(path)) new_paths_.push_back(path);
    }
    paths.make_directories();
  }
  Setup(const Setup&) = delete;
  Setup& operator=(const Setup&) = delete;

  ~Setup() {
    if (kept_) return;
    attempt([&] {
      Service::agent(paths_).retire();
      Service::directory(paths_).retire();
      for (const char* name :
           {"identity", "identity.copy", "agent.db", "agent.db-wal", "agent.db.copy", "agent.db.copy-wal", "store",
            "directory", "vaults", "vaults.db", "vaults.db-wal", "vaults.db.copy", "vaults.db.copy-wal"})
        fs::remove_all(fs::path(paths_.data) / name);
      old_config_ ? replace_whole_file(paths_.config_file(), *old_config_)
                  : real_file_system().remove(paths_.config_file());
      for (const std::string& path : new_paths_) fs::remove_all(path);
    });
  }

  void keep() { kept_ = true; }

 private:
  const Paths& paths_;
  std::optional<std::string> old_config_;
  std::vector<std::string> new_paths_;
  bool kept_ = false;
};

std::string machine_name(const Json& arguments) {
  if (arguments.contains("name")) {
    require_valid_name("a machine", arguments["name"].get<std::string>());
    return arguments["name"];
  }
  std::array<char, 256> host{};
  ::gethostname(host.data(), host.size() - 1);
  std::string name(host.data());
  name = name.substr(0, std::min(name.find('.'), kMaxNameLength));
  if (!is_valid_name(name))
    fail(Failure::usage, "this machine's host name will not do as its name. Give it one with --name.");
  return name;
}

// Writes the flags into the config, with a port that is free now.
Identity prepare_agent(ConfigFile& file, const Json& arguments) {
  Identity identity = Identity::generate(machine_name(arguments));
  for (const char* key : {"listen", "advertise"}) {
    if (arguments.contains(key)) file.set(key, arguments[key]);
  }
  file.set("listen", reserve(file.parsed().listen).text());
  const Config config = file.parsed();
  identity.self.addresses = advertised_addresses(config.listen, config.advertise);
  return identity;
}

Identity prepare_directory(ConfigFile& file, const Json& arguments, const Member& founder) {
  const Config config = file.parsed();
  Address listen = config.directory_listen;
  if (arguments.contains("directory_listen")) {
    listen = parse_address(arguments["directory_listen"].get<std::string>(), listen.port);
  } else {
    if (listen.is_wildcard()) listen.host = config.listen.host;
    if (listen.port == config.listen.port || attempt([&] { reserve(listen); })) listen.port = 0;
  }
  file.set("directory_listen", reserve(listen, config.listen.port).text());
  if (file.get("directory_listen") == file.get("listen"))
    fail(Failure::usage, "the agent and the directory need a port each. Give --directory-listen another.");

  Identity identity = Identity::generate("directory");
  identity.self.directory_on = founder.id;
  identity.self.addresses = advertised_addresses(file.parsed().directory_listen, file.parsed().directory_hosts());
  identity.introductions = {founder};
  return identity;
}

// Shows the token's key to the directory, and returns the members that it introduces.
std::vector<Member> redeem(const Token& token, const Member& self) {
  wire::Message request;
  request.set_protocol(kProtocolVersion);
  encode(self, request.mutable_join());
  const std::string bytes = request.SerializeAsString();

  EventLoop loop;
  const auto transport = make_zmq_transport(loop, token.keys(), {});
  std::optional<wire::Message> answer;
  transport->connected.connect([&](RouteId route) { transport->send(route, bytes_of(bytes), {}); });
  transport->received.connect([&](RouteId, const PublicKey&, ByteView header, ByteView) {
    if (!answer) answer = parse<wire::Message>(text_of(header), "the directory's answer");
    loop.stop();
  });
  for (const std::string& address : token.addresses) transport->dial(token.directory_key, address);
  loop.start_timer(loop.now() + kJoinTimeout, [&] { loop.stop(); });
  loop.run();

  if (!answer) {
    fail(Failure::unreachable,
         "the fleet's directory does not answer at {}. Run 'vmctl up' on its machine and check that this one can reach "
         "that port, or make a new token with 'vmctl invite'.",
         joined(token.addresses, " or "));
  }
  if (answer->has_failure()) throw decode(answer->failure());
  std::vector<Member> members;
  for (const wire::Member& member : answer->records().members()) members.push_back(decode(member));
  return members;
}

// Gives a machine a new key, and keeps its data.
Json join_again(const Paths& paths, Terminal& terminal, const Json& arguments, const Token& token) {
  if (!fs::exists(paths.data + "/store")) fail(Failure::usage, "this machine has no data to keep. Leave out --again.");
  machine_name(arguments);
  if (!attempt([&] { Identity::load(paths.agent_identity()); })) {
    Service::agent(paths).start();
    ask_agent(paths, terminal, "prepare rejoin", {{"directory_key", hex(token.directory_key)}});
  } else if (!terminal.confirm("This machine's key is lost, so nothing shows that the token is of the fleet that its "
                               "data is from. The records of two fleets must not be mixed.",
                               false)) {
    fail("nothing was done. If the token is of this machine's own fleet, add --yes.");
  }
  Service::agent(paths).stop(1min);
  Service::directory(paths).stop(15s);
  ConfigFile file(paths.config_file());
  Identity identity;
  const Task ask = [&] {
    identity = prepare_agent(file, arguments);
    identity.introductions = redeem(token, identity.self);
  };
  // If another directory answers, ours is a copy of it. If none does, ours may be the fleet's own.
  Outcome error = attempt(ask);
  if (!error) fs::remove_all(paths.directory_data());
  if (error && error->failure() == Failure::unreachable && Identity::exists(paths.directory_identity())) {
    Service::directory(paths).start();
    error = attempt(ask);
  }
  if (error) {
    attempt([&] { bring_up(paths, terminal, Json::object()); });
    throw Error(*error);
  }
  file.save();
  identity.save(paths.agent_identity());
  Json result = bring_up(paths, terminal, {{"needs_directory", true}});
  result["listen"] = file.get("listen");
  return result;
}

// A machine that is in the fleet already only learns of the vault.
Json join_by_vault(const Paths& paths, Terminal& terminal, const Json& arguments) {
  if (arguments.contains("token") || arguments.contains("again"))
    fail(Failure::usage,
         "--vault goes with neither a token nor --again. Its recovery code is read from standard input.");
  Json request = vault_address(arguments["vault"], arguments);
  request["code"] = read_recovery_code();
  if (Identity::exists(paths.agent_identity())) {
    if (arguments.contains("name") || arguments.contains("listen") || arguments.contains("advertise"))
      fail(Failure::usage,
           "this machine is in a fleet already, and keeps its name and address. Leave those options out.");
    bring_up(paths, terminal, Json::object());
    return ask_agent(paths, terminal, "vault join", request);
  }
  Setup setup(paths);
  ConfigFile file(paths.config_file());
  const Identity identity = prepare_agent(file, arguments);
  file.save();
  identity.save(paths.agent_identity());
  bring_up(paths, terminal, Json::object());
  Json result = ask_agent(paths, terminal, "vault join", request);
  setup.keep();
  result["listen"] = file.get("listen");
  return result;
}

}  // namespace

Json init_fleet(const Paths& paths, Terminal& terminal, const Json& arguments) {
  Setup setup(paths);
  ConfigFile file(paths.config_file());
  Identity agent = prepare_agent(file, arguments);
  const Identity directory = prepare_directory(file, arguments, agent.self);
  agent.introductions = {directory.self};

  file.save();
  real_file_system().make_directory(paths.directory_data());
  directory.save(paths.directory_identity());
  agent.save(paths.agent_identity());
  Json result = bring_up(paths, terminal, Json::object());
  setup.keep();
  result["listen"] = file.get("listen");
  result["directory_listen"] = file.get("directory_listen");
  return result;
}

Json join_fleet(const Paths& paths, Terminal& terminal, const Json& arguments) {
  if (arguments.contains("vault")) return join_by_vault(paths, terminal, arguments);
  if (!arguments.contains("token") || arguments.contains("endpoint") || arguments.contains("region")) {
    fail(Failure::usage,
         "give a token from 'vmctl invite', or --vault. For example: vmctl join vmroam1-... --name work\n"
         "'vmctl join --help' says more.");
  }
  std::string text = arguments.at("token");
  if (text == "-") text = read_to_end(STDIN_FILENO, "standard input", 64 * kKiB);
  const Token token = Token::parse(text);
  if (arguments.value("again", false)) return join_again(paths, terminal, arguments, token);
  Setup setup(paths);
  ConfigFile file(paths.config_file());
  Identity identity = prepare_agent(file, arguments);
  file.save();

  identity.introductions = redeem(token, identity.self);
  identity.save(paths.agent_identity());
  setup.keep();  // the fleet knows us now, and the token is spent
  Json result = bring_up(paths, terminal, {{"needs_directory", true}});
  result["listen"] = file.get("listen");
  return result;
}

// It starts empty, under a new key. The agents tell it all that they know, as they tell any member that turns up.
Json found_directory(const Paths& paths, Terminal& terminal, const Json& arguments) {
  ask_agent(paths, terminal, "hello", Json::object());
  const Member self = Identity::load(paths.agent_identity()).self;
  const bool had_one = Service::directory(paths).is_running();
  Service::directory(paths).stop(15s);
  ConfigFile file(paths.config_file());
  Identity directory;
  if (const Outcome error = attempt([&] { directory = prepare_directory(file, arguments, self); })) {
    if (had_one) attempt([&] { Service::directory(paths).start(); });
    throw Error(*error);
  }
  file.save();
  fs::remove_all(paths.directory_data());
  real_file_system().make_directory(paths.directory_data());
  directory.save(paths.directory_identity());
  ask_agent(paths, terminal, "adopt directory", Json::object());
  Json result = bring_up(paths, terminal, Json::object());
  result["directory_listen"] = file.get("directory_listen");
  return result;
}

}  // namespace vmroam
