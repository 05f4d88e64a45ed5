package commands

import (
	"context"
	"fmt"
)

// storingCommands queue keys as part of their purpose.
var storingCommands = []string{
	"add", "block put", "dag put", "dag import", "pin add", "pin update",
	"files write", "files cp", "files mv", "files rm", "files mkdir", "files flush",
	"files chcid", "files chmod", "files touch",
	"object patch add-link", "object patch rm-link",
	"provide once", "routing provide",
}

// fetchingCommands queue the keys of blocks that they happen to fetch.
var fetchingCommands = []string{
	"cat", "get", "ls", "refs", "resolve", "block get", "block stat",
	"dag get", "dag export", "dag stat", "dag resolve", "object diff",
	"files read", "files ls", "files stat",
}

// endWithNode keeps a command from storing what the provider can no longer queue.
func endWithNode(c call) error {
	return c.running.Run(c.req.Context, func(ctx context.Context) error {
		req := *c.req
		req.Context = ctx
		c.req = &req
		return c.proceed()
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
	return c.proceedThen(func() error {
		// A command that timed out has still queued keys.
		if err := c.provider.Sync(context.WithoutCancel(c.req.Context)); err != nil {
			return failed(err)
		}
		return nil
	})
}
