//! The seven tools, and the command line that each stands for.

use std::sync::Arc;

use rmcp::model::{JsonObject, Tool, ToolAnnotations};
use rmcp::schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::command::Order;
use crate::input::{Commit, Diff, Discard, Fork, Holders, List, Mode, Spelling, Undo};
use crate::output;
use crate::refusal::Refusal;
use crate::scope::Scope;

pub type Planner = fn(&Scope, Value) -> Result<Order, Refusal>;

trait Call: DeserializeOwned + JsonSchema + 'static {
    fn order(self, scope: &Scope) -> Result<Order, Refusal>;
}

pub fn all() -> [(Tool, Planner); 7] {
    let local = || ToolAnnotations::new().open_world(false);
    let reads = || local().read_only(true);
    let writes = |destructive| local().read_only(false).destructive(destructive);
    [
        tool::<Fork>(
            "fork",
            "Make a private copy of the project, or of some files or directories. Work at the \
             `path` of each fork; nothing reaches the original until `commit`.",
            output::forked(),
            writes(false),
        ),
        tool::<List>(
            "list",
            "List the forks, how much each changed, and which changed the same files.",
            output::listed(),
            reads(),
        ),
        tool::<Diff>(
            "diff",
            "Show what forks changed, as a patch for each file.",
            output::compared(),
            reads(),
        ),
        tool::<Commit>(
            "commit",
            "Move the changes in forks into the originals, all or nothing; the forks are then gone. \
             If an original was changed too (`conflict`) or is in use (`busy`), nothing happens.",
            output::committed(),
            writes(true),
        ),
        tool::<Discard>(
            "discard",
            "Drop forks, with whatever was done in them. This can't be undone.",
            output::discarded(),
            writes(true),
        ),
        tool::<Undo>(
            "undo",
            "Reverse a commit, all or nothing. Its forks do not come back.",
            output::committed(),
            writes(true),
        ),
        tool::<Holders>(
            "holders",
            "Name the processes that have a file open or mapped, or are running it.",
            output::held(),
            reads(),
        ),
    ]
}

fn tool<C: Call>(
    name: &'static str,
    description: &'static str,
    output: Arc<JsonObject>,
    annotations: ToolAnnotations,
) -> (Tool, Planner) {
    let tool = Tool::new(name, description, JsonObject::new()).with_input_schema::<C>();
    let planner: Planner = |scope, arguments| {
        let wrong = |cause| Refusal::usage(cause, "see the tool's input schema");
        serde_json::from_value::<C>(arguments).map_err(wrong)?.order(scope)
    };
    (tool.with_raw_output_schema(output).with_annotations(annotations), planner)
}

impl Call for Fork {
    fn order(self, scope: &Scope) -> Result<Order, Refusal> {
        forkfs::check_name(&self.name)?;
        let paths = self.paths.unwrap_or_else(|| vec![Spelling::Text(".".into())]);
        let places = match &self.from {
            Some(from) => scope.bases(from, Some(&paths))?,
            None => paths.iter().map(|path| scope.place(path)).collect::<Result<_, _>>()?,
        };
        let order = Order::new("fork").values("from", self.from).values("exclude", self.exclude);
        Ok(order.forks(places, &self.name))
    }
}

impl Call for List {
    fn order(self, _: &Scope) -> Result<Order, Refusal> {
        let mut order = Order::new("list");
        (order.cut.offset, order.cut.only_own_forks) = (self.offset, true);
        Ok(order)
    }
}

impl Call for Diff {
    fn order(self, scope: &Scope) -> Result<Order, Refusal> {
        let mut order = Order::new("diff");
        (order.cut.offset, order.cut.without_patches) = (self.offset, self.stat);
        Ok(order.forks(scope.bases(&self.name, self.paths.as_deref())?, &self.name))
    }
}

impl Call for Commit {
    fn order(self, scope: &Scope) -> Result<Order, Refusal> {
        if self.only.as_ref().is_some_and(Vec::is_empty) {
            return Err(Refusal::usage("`only` is empty", "to commit everything, leave it out"));
        }
        let only = self.only.unwrap_or_default();
        let order = waiting("commit", self.mode, self.timeout).values("only", only).flags([
            ("--merge", self.merge),
            ("--overwrite", self.overwrite),
            ("--skip-busy", self.skip_busy),
            ("--keep", self.keep),
            ("--in-place", self.in_place),
            ("--dry-run", self.dry_run),
        ]);
        Ok(order.forks(scope.bases(&self.name, self.paths.as_deref())?, &self.name))
    }
}

impl Call for Discard {
    fn order(self, scope: &Scope) -> Result<Order, Refusal> {
        let order = Order::new("discard").flags([("--force", self.force)]);
        Ok(order.forks(scope.bases(&self.name, self.paths.as_deref())?, &self.name))
    }
}

impl Call for Undo {
    fn order(self, scope: &Scope) -> Result<Order, Refusal> {
        let flags = [("--overwrite", self.overwrite), ("--dry-run", self.dry_run)];
        let order = waiting("undo", self.mode, self.timeout).flags(flags);
        Ok(order.operand(scope.commit(self.id)?.to_string()))
    }
}

impl Call for Holders {
    fn order(self, scope: &Scope) -> Result<Order, Refusal> {
        Ok(Order::new("holders").operand(scope.place(&self.path)?))
    }
}

/// The mode that a person chose for their own commands is not an agent's.
fn waiting(command: &str, mode: Option<Mode>, timeout: Option<f64>) -> Order {
    let mode = match mode.unwrap_or(Mode::Agent) {
        Mode::Agent => "agent",
        Mode::Interactive => "interactive",
        Mode::Force => "force",
    };
    Order::new(command).values("mode", [mode]).values("timeout", timeout)
}
