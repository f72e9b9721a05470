//! Registering handlers and joining the mesh.

#![forbid(unsafe_code)]

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use crate::counts::{Counts, Observed};
use crate::dispatch::{Dispatcher, FailureHandler, Handler, Run};
use crate::endpoint::{Peer, Role, Shared};
use crate::frame::{self, Frame};
use crate::mesh::{Connected, Plan, Site};
use crate::message::{KINDS, wire_kind};
use crate::threads::{StartHook, Threads};
use crate::{
    Endpoint, Error, FrameError, Incoming, MeshConfig, Message, Mode, NodeId, Options, RdmaPath, Request, Responder,
};

/// A node that has not yet joined its mesh. Handlers are registered here, so none can miss a message.
///
/// A handler that panics on one of the node's own threads disconnects the node.
pub struct Builder {
    plan: Result<Plan, Error>,
    handlers: Vec<Option<Handler>>,
    on_failure: FailureHandler,
    on_thread_start: Option<StartHook>,
    observer: Option<fn(Observed)>,
}

fn incoming<M: Message>(from: NodeId, frame: Frame<'_>) -> Result<Incoming<'_, M>, FrameError> {
    Ok(Incoming { from, message: frame::decode(frame.message, M::NAME)?, payload: frame.payload })
}

impl Builder {
    /// A node of a mesh that may span machines. `listener` must be reachable at this node's address in
    /// `config`; it is closed once the mesh is up. For one machine, [`LocalMesh`](crate::LocalMesh) is simpler.
    pub fn new(config: MeshConfig, listener: TcpListener, options: Options) -> Self {
        Self::from_plan(Plan::over_network(config, listener, options))
    }

    pub(crate) fn from_plan(plan: Result<Plan, Error>) -> Self {
        let handlers = (0..KINDS).map(|_| None).collect();
        let mut builder =
            Self { plan, handlers, on_failure: Box::new(|_, _| {}), on_thread_start: None, observer: None };
        crate::credit::register(&mut builder);
        crate::one_sided::register(&mut builder);
        builder
    }

    /// Handles one-way messages of type `M`.
    pub fn on<M: Message>(&mut self, mode: Mode, handler: impl Fn(&Endpoint, Incoming<'_, M>) + Send + Sync + 'static) {
        let run: Run =
            Box::new(move |endpoint, from, frame| incoming(from, frame).map(|message| handler(endpoint, message)));
        self.register(wire_kind::<M>(), Handler { name: M::NAME, mode, takes_requests: false, run });
    }

    /// Handles requests of type `R`.
    pub fn serve<R: Request>(
        &mut self,
        mode: Mode,
        handler: impl Fn(&Endpoint, Incoming<'_, R>, Responder<R>) + Send + Sync + 'static,
    ) {
        let run: Run = Box::new(move |endpoint, from, frame| {
            handler(endpoint, incoming(from, frame)?, Responder::new(endpoint, from, frame.header.call));
            Ok(())
        });
        self.register(wire_kind::<R>(), Handler { name: R::NAME, mode, takes_requests: true, run });
    }

    /// Calls `handler` once for each peer that vanishes or sends a bad frame, before any waiter gets
    /// the error. It runs under the rules for [`Mode::Inline`].
    pub fn on_failure(&mut self, handler: impl Fn(NodeId, &Error) + Send + Sync + 'static) {
        self.on_failure = Box::new(handler);
    }

    /// Runs `hook` first in each thread that the endpoint starts.
    pub fn on_thread_start(&mut self, hook: impl Fn() + Send + Sync + 'static) {
        self.on_thread_start = Some(Arc::new(hook));
    }

    /// Tells `observer` of every frame that leaves or arrives. It may run under any lock, so it must not send or wait.
    pub fn observe(&mut self, observer: fn(Observed)) {
        self.observer = Some(observer);
    }

    /// Changes how this node alone waits: see [`Options::waiter_spin`] and [`Options::service_spin`].
    pub fn set_spin(&mut self, waiter_spin: Duration, service_spin: Duration) {
        self.change(|Site { options, .. }| (options.waiter_spin, options.service_spin) = (waiter_spin, service_spin));
    }

    /// Sets how this node's RDMA packets are marked.
    pub fn set_rdma_path(&mut self, path: RdmaPath) {
        self.change(|site| site.rdma_path = path);
    }

    /// Lets an rdma mesh use tcp instead, if any node lacks a usable port or cannot reach another through it. Call it
    /// on every node. [`Endpoint::fallback_cause`] then says what happened.
    pub fn allow_fallback_to_tcp(&mut self) {
        self.change(|site| site.may_fall_back = true);
    }

    fn change(&mut self, change: impl FnOnce(&mut Site)) {
        if let Ok(plan) = &mut self.plan {
            change(&mut plan.site);
        }
    }

    /// Joins the mesh. Handlers may run before this returns.
    pub fn connect(self) -> Result<Endpoint, Error> {
        let plan = self.plan?;
        let (node, nodes, options) = (plan.site.node, plan.site.nodes, plan.site.options.clone());
        let dispatcher = Dispatcher::new(self.handlers, self.on_failure);
        if dispatcher.uses(Mode::Pool) && options.workers == 0 {
            return Err(Error::Config("a handler uses Mode::Pool, so Options::workers must be at least 1".into()));
        }
        let Connected { fabric, transport, fallback_cause } = plan.connect()?;
        let shared = Shared {
            node,
            transport,
            fallback_cause,
            peers: (0..nodes).map(|_| Peer::default()).collect(),
            turns: crate::service::turns(&options),
            helpers: crate::helpers::Helpers::beside_one_of(options.pollers(nodes)),
            options,
            fabric,
            dispatcher,
            calls: Default::default(),
            allowance: Default::default(),
            burst: Default::default(),
            counts: Counts::new(self.observer),
            overdrafts: Default::default(),
            regions: Default::default(),
            closing: false.into(),
        };
        let endpoint = Endpoint { shared: Arc::new(shared), role: Role::User(None) };
        let threads = Threads::start(endpoint.clone(), self.on_thread_start.as_ref())?;
        Ok(endpoint.with_role(Role::User(Some(Arc::new(threads)))))
    }

    fn register(&mut self, kind: u16, handler: Handler) {
        let name = handler.name;
        if let Some(earlier) = self.handlers[usize::from(kind)].replace(handler) {
            let clash = format!("{} and {name} both have kind {kind}: give each message its own KIND", earlier.name);
            self.plan = Err(Error::Config(clash));
        }
    }
}
