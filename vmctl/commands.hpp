// Every command of vmctl, as data: main.cpp makes the parser and the help from it.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "vmctl/agent_client.hpp"

namespace vmroam {

struct Parameter {
  // A `cd` is a path or "none", and `cds` may be given several times.
  enum class Type { text, path, cd, cds, size, count, flag };

  // It is "vm" for one that goes by position, and "--read-only" for an option.
  std::string name;
  Type type = Type::text;
  std::string help;
  bool required = false;

  // Returns the name under which the agent gets it, such as "read_only".
  std::string key() const;
};

struct Command {
  std::string name;  // "peer set" is `set` under `peer`.
  std::string summary;
  std::string example;
  std::vector<Parameter> parameters;
  // Makes what people see of the result.
  std::function<std::string(const Json& result)> describe;
  // Runs the command. If it is null, the agent's command of the same name runs.
  std::function<Json(const Paths&, Terminal&, const Json& arguments)> run = nullptr;
};

// Returns the commands, in the order of the help.
const std::vector<Command>& all_commands();

}  // namespace vmroam
