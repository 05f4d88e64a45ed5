# shellcheck shell=bash
# Runs the commands that the documentation shows.

# code_of PAGE [HEADING]: prints the sh blocks of a page, or of one of its sections.
code_of() {
	awk -v wanted="${2-}" '
		/^```/ { fenced = !fenced; shell = ($0 == "```sh"); next }
		!fenced && /^#+ / { heading = $0; sub(/^#+ /, "", heading) }
		fenced && shell && (wanted == "" || heading == wanted)
	' "$PROJECT_DIR/$1"
}

# paste_code [TEXT REPLACEMENT]...: runs standard input as one block, up to the first
# command that fails, with its output in pasted.log. It refuses a URL or address
# that was not replaced by one on loopback.
paste_code() {
	local code
	code=$(cat)
	while [ $# -gt 0 ]; do
		code=${code//"$1"/"$2"}
		shift 2
	done
	test -n "$code" && ! grep -oE '(https?://|/ip[46]/|/dns[a-z46]*/)[^/:"]+' <<<"$code" | grep -v '/127\.0\.0\.1$' || return
	bash -exo pipefail -c "$code" >"$WORK_DIR/pasted.log" 2>&1 </dev/null 3>&- 4>&- 5>&- 6>&- && return
	cat "$WORK_DIR/pasted.log" >&2
	return 1
}
