package kubocompat

import (
	"regexp"

	"go.uber.org/fx"
)

// CauseFirst logs why a node could not be built, ahead of the trace of its
// dependencies that Kubo logs, in which the cause comes last.
func CauseFirst() fx.Option { return fx.ErrorHook(causeLogger{}) }

type causeLogger struct{}

func (causeLogger) HandleError(err error) {
	if cause := causeOf(err); cause != err.Error() {
		log.Error("the node cannot start: ", cause)
	}
}

// trace ends with the constructor that failed, or the type of a decorator that did.
// The error that fx hands to a hook cannot be unwrapped.
var trace = regexp.MustCompile(`(?s)^.*(received non-nil error from function .*?:\d+\)|failed to build \S+): `)

func causeOf(err error) string { return trace.ReplaceAllString(err.Error(), "") }
