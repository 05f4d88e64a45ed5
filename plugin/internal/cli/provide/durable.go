package provide

import (
	"context"
	"fmt"
)

// endWithNode keeps a command from storing what the provider can no longer queue.
func endWithNode(c call) error {
	return c.running.Run(c.Req.Context, func(ctx context.Context) error {
		req := *c.Req
		req.Context = ctx
		c.Req = &req
		return c.Next()
	})
}

// syncOrFail makes a command's success mean that its keys survive a crash.
func syncOrFail(c call) error {
	return syncBeforeReplyEnds(c, func(err error) error {
		return fmt.Errorf("could not save the provide queue, so the content may not be announced: %w", err)
	})
}

// syncOrLog keeps reads working on a full disk. The strategy walk finds the
// fetched blocks again.
func syncOrLog(c call) error {
	return syncBeforeReplyEnds(c, func(err error) error {
		log.Warnf("could not save the provide queue: %v", err)
		return nil
	})
}

func syncBeforeReplyEnds(c call, failed func(error) error) error {
	return c.NextThen(func() error {
		// A command that timed out has still queued keys.
		if err := c.provider.Sync(context.WithoutCancel(c.Req.Context)); err != nil {
			return failed(err)
		}
		return nil
	})
}
