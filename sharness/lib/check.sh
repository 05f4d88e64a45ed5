# shellcheck shell=bash
# Runs ipfs provide check, with its JSON in the file report.

# retrievable ARGUMENT...
retrievable() { ipfs provide check --enc=json "$@" >report && report_is ".Retrievable"; }

# diagnosed KIND SETTING ARGUMENT...: the check exits with 1, for this cause. The setting may be empty.
diagnosed() {
	ipfs provide check --enc=json "${@:3}" >report 2>err
	local status=$?
	report_is ".Retrievable == false and .Problem.Kind == \"$1\" and (.Problem.Setting // \"\") == \"$2\"" &&
		test $status = 1 && grep -q "^Cause: " err && grep -q "^Mend: " err && fits err
}

report_is() { jq -e "$1" report >/dev/null || { jq -c '.Steps[], del(.Steps)' report >&2 && false; }; }

# steps_are TEXT: the steps that did not end well, as in "listed:fail dial:warn".
steps_are() { report_is "[.Steps[] | select(.Outcome != \"ok\") | .Step + \":\" + .Outcome] | unique | join(\" \") == \"$1\""; }

# fits FILE: only a single word, such as a path, may be longer than a line.
fits() { ! grep -E '^.{81}' "$1" | grep ' '; }

# restart_with FILTER: restarts the node with the config in the file base, changed by the jq filter.
restart_with() { kill_daemon && cp base "$IPFS_PATH/config" && edit_config "$1" && launch_daemon; }

# A port on which nothing listens: that of a test router that was stopped.
find_dead_port() { start_router gone && DEAD_PORT=$(url_of gone | sed 's/.*://') && stop_process gone; }
