package kubocompat

import (
	"go.uber.org/dig"
	"go.uber.org/fx"
)

// CauseFirst logs why a node could not be built, ahead of the trace of its
// dependencies that Kubo logs, in which the cause comes last.
func CauseFirst() fx.Option { return fx.ErrorHook(causeLogger{}) }

type causeLogger struct{}

func (causeLogger) HandleError(err error) {
	log.Errorf("the node cannot start: %v", dig.RootCause(err))
}
