// Parses, asks the agent, prints.
#include <CLI/CLI.hpp>
#include <charconv>
#include <filesystem>
#include <nlohmann/json.hpp>

#include "common/text.hpp"
#include "common/units.hpp"
#include "vmctl/commands.hpp"
#include "vmctl/manual.hpp"
#include "vmctl/pictures.hpp"
#include "vmctl/vaults.hpp"

namespace vmroam {
namespace {

constexpr Duration kWatchGap = 1s;

struct Invocation {
  const Command* command = nullptr;
  Json arguments = Json::object();
};

Json value_of(const Parameter& parameter, const std::string& text) {
  if (parameter.type == Parameter::Type::size) return parse_size(text);
  const bool is_cd = parameter.type == Parameter::Type::cd || parameter.type == Parameter::Type::cds;
  if (is_cd && lowercase(text) == "none") return "";
  if (is_cd || parameter.type == Parameter::Type::path) {
    if (text.empty()) fail(Failure::usage, "{} needs a path.", parameter.name);
    return std::filesystem::absolute(text).string();
  }
  if (parameter.type != Parameter::Type::count) return text;
  uint64_t count = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), count);
  if (error != std::errc() || end != text.data() + text.size())
    fail(Failure::usage, "{} needs a whole number, not '{}'.", parameter.name, text);
  return count;
}

class Parser {
 public:
  Parser() : app_("One desktop VM that follows you between PCs.", "vmctl") {
    app_.set_version_flag("--version", VMROAM_VERSION);
    app_.require_subcommand(1);
    add_common_flags(app_);
    for (const Command& command : all_commands()) add(command);
  }

  // Nothing if it has printed the help or the version instead.
  std::optional<Invocation> parse(std::vector<std::string> words) {
    if (!words.empty() && words.front() == "help") {
      words.erase(words.begin());
      words.emplace_back("--help");
    }
    try {
      app_.parse(std::vector(words.rbegin(), words.rend()));  // CLI11 takes them from the back
    } catch (const CLI::ParseError& error) {
      if (error.get_exit_code() != 0) explain(error, words);
      app_.exit(error);
      return std::nullopt;
    }
    for (const auto& [command, parser] : parsers_) {
      if (!parser->parsed()) continue;
      Invocation invocation{command, Json::object()};
      for (const Parameter& parameter : command->parameters) {
        const CLI::Option* option = parser->get_option(parameter.name);
        if (option->count() == 0) continue;
        Json values = Json::array();
        for (const std::string& text : option->results())
          values.push_back(parameter.type == Parameter::Type::flag ? Json(true) : value_of(parameter, text));
        const bool is_list = parameter.type == Parameter::Type::cds && values.size() > 1;
        invocation.arguments[parameter.key()] = is_list ? values : values.back();
      }
      return invocation;
    }
    fail(Failure::usage, "say what to do. 'vmctl --help' lists the commands.");
  }

  bool wants_json() const { return json_; }
  bool assumes_yes() const { return yes_; }

 private:
  void add_common_flags(CLI::App& parser) {
    parser.add_flag_callback(
        "--json", [this] { json_ = true; }, "Print the result as one JSON object");
    parser.add_flag_callback(
        "-y,--yes", [this] { yes_ = true; }, "Answer yes to any confirmation");
  }

  void add(const Command& command) {
    CLI::App* parent = &app_;
    const size_t space = command.name.find(' ');
    if (space != std::string::npos) {
      CLI::App*& group = groups_[command.name.substr(0, space)];
      if (group == nullptr) {
        group = app_.add_subcommand(command.name.substr(0, space))->require_subcommand(1);
        add_common_flags(*group);
      }
      group->description(group->get_description() + (group->get_description().empty() ? "" : " | ") +
                         command.name.substr(space + 1));
      parent = group;
    }
    CLI::App* parser = parent->add_subcommand(command.name.substr(space + 1), command.summary);
    parser->preparse_callback([parser, &command](size_t) {
      parser->description(fmt::format("Example: {}\n\n{}.\n", command.example, command.summary));
    });
    for (const Parameter& parameter : command.parameters) {
      if (parameter.type == Parameter::Type::flag) {
        parser->add_flag(parameter.name)->description(parameter.help);
      } else {
        CLI::Option* option =
            parser->add_option(parameter.name)->description(parameter.help)->required(parameter.required);
        if (parameter.type == Parameter::Type::cds) option->take_all();
      }
    }
    add_common_flags(*parser);
    parsers_.emplace_back(&command, parser);
  }

  [[noreturn]] void explain(const CLI::ParseError& error, std::vector<std::string> words) {
    json_ = std::ranges::count(words, "--json") != 0;
    for (const auto& [command, parser] : parsers_) {
      if (parser->parsed())
        fail(Failure::usage, "{}. For example: {}\n'vmctl {} --help' says more.", error.what(), command->example,
             command->name);
    }
    std::erase_if(words, [](const std::string& word) { return word.starts_with('-'); });
    if (words.empty()) fail(Failure::usage, "say what to do. 'vmctl --help' lists the commands.");
    const std::string typed = groups_.contains(words[0]) && words.size() > 1 ? words[0] + " " + words[1] : words[0];
    if (groups_.contains(typed))
      fail(Failure::usage, "'vmctl {}' needs one of: {}.", typed, groups_[typed]->get_description());
    std::vector<std::string> names;
    for (const Command& command : all_commands()) names.push_back(command.name);
    fail(Failure::usage, "there is no command '{}'.{} 'vmctl --help' lists them.", typed, suggestion(typed, names));
  }

  CLI::App app_;
  std::map<std::string, CLI::App*> groups_;
  std::vector<std::pair<const Command*, CLI::App*>> parsers_;
  bool json_ = false;
  bool yes_ = false;
};

void print(const std::string& text) {
  if (std::fwrite(text.data(), 1, text.size(), stdout) != text.size() || std::fflush(stdout) != 0)
    fail_system("write to", "standard output");
}

std::string text_for(const Parser& parser, const Invocation& invocation, const Json& result) {
  if (parser.wants_json()) return json_text(result) + "\n";
  if (!invocation.arguments.contains("map")) return printable(invocation.command->describe(result));
  const char* kind = std::getenv("TERM");
  const bool colour = ::isatty(STDOUT_FILENO) != 0 && std::getenv("NO_COLOR") == nullptr && kind != nullptr &&
                      std::string_view(kind) != "dumb";
  return blocks_map(result, {terminal_columns(STDOUT_FILENO), colour});
}

// Over the last, line by line, so that nothing flickers.
std::string redrawn(std::string_view text) {
  std::string out = "\033[H";
  for (const char c : text) out += c == '\n' ? "\033[K\n" : std::string(1, c);
  return out + "\033[J";
}

// Returns the exit status.
int run(const Parser& parser, const Invocation& invocation) {
  const Command& command = *invocation.command;
  const Paths paths = Paths::from_environment();
  Terminal terminal(parser.assumes_yes());
  const auto ask = [&] {
    return command.run ? command.run(paths, terminal, invocation.arguments)
                       : ask_agent(paths, terminal, command.name, invocation.arguments);
  };
  const Json first = ask();
  std::string text = text_for(parser, invocation, first);
  if (!invocation.arguments.contains("watch")) return print(text), first.value("exit_status", 0);

  const bool redrawing = !parser.wants_json() && ::isatty(STDOUT_FILENO) != 0;
  for (std::string shown;;) {
    if (std::exchange(shown, text) != text) print(redrawing ? redrawn(text) : text);
    std::this_thread::sleep_for(kWatchGap);
    const Outcome error = attempt([&] { text = text_for(parser, invocation, ask()); });
    // It may only be restarting.
    if (error && (error->system_error() != kAgentGone || parser.wants_json())) throw Error(*error);
    if (error) text = "Waiting for the agent, which is not running. 'vmctl up' starts it.\n";
  }
}

// For the build and the shells. Returns false for anything else.
bool serve_tools(const std::vector<std::string>& words) {
  if (words.empty() || (words[0] != "--manual" && words[0] != "--complete")) return false;
  if (words[0] == "--manual") return print(manual_page()), true;
  for (const std::string& word : completions(Paths::from_environment(), {words.begin() + 1, words.end()}))
    print(printable(word) + "\n");
  return true;
}

}  // namespace
}  // namespace vmroam

int main(int argc, char** argv) {
  using namespace vmroam;
  take_credentials_from_environment();
  bool json = false;
  int partial_failure = 0;
  const Outcome error = attempt([&] {
    if (serve_tools({argv + 1, argv + argc})) return;
    Parser parser;
    const Outcome failure = attempt([&] {
      if (const std::optional<Invocation> invocation = parser.parse({argv + 1, argv + argc}))
        partial_failure = run(parser, *invocation);
    });
    json = parser.wants_json();
    if (failure) throw Error(*failure);
  });
  if (!error) return partial_failure;
  const int status = static_cast<int>(error->failure());
  attempt([&] {
    fmt::print(stderr, "vmctl: {}\n", printable(error->what()));
    if (json) print(json_text({{"error", error->what()}, {"status", status}}) + "\n");
  });
  return status;
}
