package kubocompat

import "github.com/ipfs/kubo/repo"

// SharedRepo returns the place where the handle that fsrepo shares among all who
// open a root keeps the repo itself. Kubo has no hook for replacing that, but the
// field is exported. It returns false for a repo that fsrepo did not open.
func SharedRepo(shared repo.Repo) (*repo.Repo, bool) { return field[repo.Repo](shared, "Repo") }
