package check

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"herald/plugin/internal/check"
	"herald/plugin/internal/cli/format"
)

func TestAStepFitsTheTerminalAndCannotSteerIt(t *testing.T) {
	const block = "/ipfs/bafybeigdyrzt5sfp7udm7hu76uh7y26nf3efuylqabf3oclgtqy55fbzdi"
	text := stepLines(check.Step{
		Step: "name", Outcome: check.OK, Subject: "/ip4/127.0.0.1/udp/1/webrtc-direct/certhash/uEiA_b-c",
		Detail: "said \x1b[2J\nthat " + block + strings.Repeat(" and more", 20),
	})
	for line := range strings.Lines(text) {
		assert.LessOrEqual(t, len(line), format.Columns+1, line)
	}
	assert.Contains(t, text, block)
	assert.NotContains(t, text, "\x1b")
	assert.NotContains(t, text, "certhash")
}
