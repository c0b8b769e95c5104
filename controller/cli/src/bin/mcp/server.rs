//! The protocol's side: what the server says of itself, and the life of one call.

use std::pin::pin;
use std::sync::Arc;

use rmcp::model::{
    CallToolRequestParams, CallToolResponse, CallToolResult, Implementation, ListToolsResult,
    PaginatedRequestParams, ServerCapabilities, ServerConfig,
};
use rmcp::service::RequestContext;
use rmcp::{ErrorData, RoleServer, ServerHandler};
use serde_json::Value;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::spawn_blocking;

use crate::command::Order;
use crate::refusal::Refusal;
use crate::scope::{Bounds, Scope};
use crate::tools::{self, Planner};
use crate::{Settings, command};

/// More calls wait their turn.
const MOST_CALLS: usize = 16;

const INSTRUCTIONS: &str = "\
forkfs gives you a private copy (a fork) of a file or of the whole project. Call `fork`, then edit \
and build at the path that it returns, with your usual tools. Review with `diff`. Then `commit`, which \
changes all the files or none and never overwrites someone else's edit, or `discard`. `undo` reverses \
a commit. A hint that names a flag such as --merge means the argument of that name.";

pub struct Server {
    settings: Arc<Settings>,
    turns: Semaphore,
}

impl Server {
    pub fn new(settings: Settings) -> Self {
        Self { settings: Arc::new(settings), turns: Semaphore::new(MOST_CALLS) }
    }

    async fn perform(
        &self,
        planner: Planner,
        arguments: Value,
        cancelled: impl Future<Output = ()>,
    ) -> Result<Value, Refusal> {
        let mut cancelled = pin!(cancelled);
        let (_turn, order, bounds) = tokio::select! {
            biased;
            () = &mut cancelled => return Err(Refusal::internal("the call was cancelled")),
            planned = self.plan(planner, arguments) => planned?,
        };
        command::run(&self.settings, order, bounds, cancelled).await
    }

    async fn plan(
        &self,
        planner: Planner,
        arguments: Value,
    ) -> Result<(SemaphorePermit<'_>, Order, Bounds), Refusal> {
        let turn = self.turns.acquire().await.map_err(Refusal::internal)?;
        let settings = Arc::clone(&self.settings);
        let planned = spawn_blocking(move || {
            let scope = Scope::open(&settings)?;
            let order = planner(&scope, arguments)?;
            Ok::<_, Refusal>((order, scope.into_bounds()))
        });
        let (order, bounds) = planned.await.map_err(Refusal::internal)??;
        Ok((turn, order, bounds))
    }
}

impl ServerHandler for Server {
    fn get_info(&self) -> ServerConfig {
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(Implementation::new("forkfs", env!("CARGO_PKG_VERSION")))
            .with_instructions(INSTRUCTIONS)
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        Ok(ListToolsResult::with_all_items(tools::all().map(|(tool, _)| tool).into()))
    }

    async fn call_tool(
        &self,
        request: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let found = tools::all().into_iter().find(|(tool, _)| tool.name == request.name);
        let (_, planner) = found.ok_or_else(|| {
            ErrorData::invalid_params(format!("there is no tool called {:?}", request.name), None)
        })?;
        let arguments = request.arguments.unwrap_or_default().into();
        let outcome = self.perform(planner, arguments, context.ct.cancelled()).await;
        let document = outcome.unwrap_or_else(Refusal::into_document);
        Ok(match document.get("error") {
            Some(_) => CallToolResult::structured_error(document).into(),
            None => CallToolResult::structured(document).into(),
        })
    }
}
