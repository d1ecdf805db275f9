// vmctl's part of the commands about vaults: it reads the secrets, which never stand in an argument list, and puts the
// results into words.
#pragma once

#include "vmctl/agent_client.hpp"

namespace vmroam {

// Takes a bucket's credentials out of the environment, so that no daemon inherits them. Call it first of all.
void take_credentials_from_environment();
// Returns the arguments for the agent that say where a vault is: its absolute `location`, `endpoint` and `region`, and
// for a bucket the credentials, from the environment or a prompt.
Json vault_address(const std::string& location, const Json& given);
// Returns the recovery code, from standard input.
std::string read_recovery_code();

Json add_vault(const Paths& paths, Terminal& terminal, const Json& arguments);
Json set_vault(const Paths& paths, Terminal& terminal, const Json& arguments);

std::string vault_added_text(const Json& result);
std::string vault_text(const Json& vault);
std::string vaults_text(const Json& result);
std::string vault_check_text(const Json& result);
std::string vault_collect_text(const Json& result);

}  // namespace vmroam
