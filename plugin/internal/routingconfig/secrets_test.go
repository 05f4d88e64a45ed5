package routingconfig

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const withSecrets = `{"Routing":{"Routers":{` +
	`"a":{"Type":"HTTP","parameters":{"Endpoint":"https://me:s3cret@a.example/x?k=s3cret","headers":{"Authorization":"s3cret"},"HeadersFromEnv":{"X":"TOKEN"}}},` +
	`"b":{"Type":"htp","Headers":{"Misplaced":"s3cret"},"Parameters":{"Endpoint":"https://b.example","Headers":["Authorization: s3cret"]}}}}}`

func shownText(t *testing.T) string {
	t.Helper()
	doc := mustParse(t, withSecrets)
	hideSecrets(doc)
	return string(doc.Compact())
}

func TestOnlySecretsAreHidden(t *testing.T) {
	var values map[string]any
	require.NoError(t, json.Unmarshal([]byte(withSecrets), &values))
	require.NoError(t, HideSecrets(values))
	text, err := json.Marshal(values)
	require.NoError(t, err)
	require.JSONEq(t, shownText(t), string(text))
	require.NotContains(t, string(text), "s3cret")
	for _, kept := range []string{"a.example/x", `"https://b.example"`, `"Authorization"`, "TOKEN"} {
		require.Contains(t, string(text), kept)
	}
}

func TestHiddenSecretsComeBack(t *testing.T) {
	doc := mustParse(t, shownText(t))
	require.NoError(t, restoreSecrets(doc, mustParse(t, withSecrets)))
	require.Equal(t, withSecrets, string(doc.Compact()))
}

func TestAPlaceholderIsNeverStored(t *testing.T) {
	require.ErrorContains(t, restoreSecrets(mustParse(t, shownText(t)), nil), "no such secret")
	for old, changed := range map[string]string{`"a":`: `"renamed":`, "a.example": "other.example", `"Authorization":`: `"X-Other":`} {
		doc := mustParse(t, strings.Replace(shownText(t), old, changed, 1))
		require.ErrorContains(t, restoreSecrets(doc, mustParse(t, withSecrets)), "no such secret", changed)
	}
	_, problems := Check([]byte(shownText(t)), t.TempDir(), "custom")
	require.ErrorContains(t, problems.Err(), "Authorization (line 1): has (hidden)")
}
